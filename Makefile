PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

LOWEST_VENV ?= .venv-lowest
NEWEST_VENV ?= .venv-newest
# The highest version that runs, among those on the PATH and those of pyenv.
PYTHON_FOLDERS = $(subst :, ,$(PATH)) $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/*/bin
NEWEST_PYTHON ?= $(shell for python in $(PYTHON) $(wildcard $(PYTHON_FOLDERS:=/python3.[1-9][0-9])); \
	do $$python -c 'import sys; print(sys.version_info.minor, sys.executable)' 2>/dev/null; done \
	| sort -n | tail -n 1 | cut -d ' ' -f 2-)
PYTEST_ARGS ?= -n 2 --dist loadfile --no-loadscope-reorder

# The examples in the docstrings, and a file or two for each package that those leave out.
QUICK_TESTS = arm_jax tests/release tests/baselines/test_convention.py tests/datasets/test_formats.py \
	tests/paper_figures/test_trials.py tests/plot tests/commands/test_recovery.py \
	tests/models/test_recovery.py::test_the_benchmark_prints_a_table_and_skips_what_it_lacks

.PHONY: demo docs test test-quick test-docs test-lowest test-newest lint

demo: $(VENV)/.installed
	$(BIN)/arm-jax demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest $(PYTEST_ARGS)

test-quick: $(VENV)/.installed-dev
	$(BIN)/pytest $(PYTEST_ARGS) $(QUICK_TESTS)

# From scratch, since Sphinx does not repeat the warnings of pages that it has read before.
docs: $(VENV)/.installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

test-docs: $(VENV)/.installed-dev docs
	$(BIN)/pytest tests/manual/built.py

test-lowest: $(LOWEST_VENV)/.installed-floors
	$(LOWEST_VENV)/bin/pytest $(PYTEST_ARGS)

# No stamp file: what is newest changes without any change here.
test-newest: | $(NEWEST_VENV)/bin/python
	$(NEWEST_VENV)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	$(NEWEST_VENV)/bin/pytest $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

$(BIN)/python $(LOWEST_VENV)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(NEWEST_VENV)/bin/python:
	$(NEWEST_PYTHON) -m venv $(NEWEST_VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs

# Each floor is pinned exactly, so floors that do not install together are an error.
$(LOWEST_VENV)/.installed-floors: pyproject.toml | $(LOWEST_VENV)/bin/python
	$(@D)/bin/python -c 'import sys, tomllib; \
		print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
		< pyproject.toml | sed 's/>=/==/' > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/floors.txt --editable ".[test]"
	touch $@
