"""The manual's examples run, its links lead somewhere, and it names everything public."""

import re
import tomllib
from pathlib import Path

import jax
import pytest
from manual.names import public_names

import arm_jax as aj
from paper_figures.examples import examples, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_their_pictures_are_shown(page, monkeypatch):
    monkeypatch.delenv("ARM_JAX_DATA", raising=False)
    try:
        pictures = [name for name, _ in run(page)]
    finally:
        jax.config.update("jax_enable_x64", False)
    assert pictures == re.findall(rf"images/{page.stem}-\d+\.png", page.read_text("utf-8"))


def anchors(page):
    """The names by which GitHub lets a link point to the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [
        page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme
    ] == []


def test_the_reference_follows_all(monkeypatch):
    """A name added to `__all__` enters the reference, which lists the public names only."""
    monkeypatch.syspath_prepend(ROOT / "docs")
    from _site import reference

    for module in (aj, aj.datasets):
        monkeypatch.setattr(module, "newcomer", lambda: None, raising=False)
        monkeypatch.setattr(module, "__all__", [*module.__all__, "newcomer"])
    entries = {
        f"{topic.module.__name__}.{name}"
        for topic in reference.topics()
        for name in re.findall(
            r"^\.\. (?:auto[fc]\w+|py:data):: (\w+)", reference.page(topic), re.M
        )
    }
    assert entries == public_names()
    assert {"arm_jax.newcomer", "arm_jax.datasets.newcomer", "arm_jax.plot.sweep"} < entries


def test_the_quick_tests_exist():
    """CI never runs `make test-quick`, so it would not notice a renamed test in that list."""
    entries = re.findall(r"(tests/[\w/.]+)(?:::(\w+))?", (ROOT / "Makefile").read_text())
    assert len(entries) > 1
    for path, test in entries:
        assert (ROOT / path).exists()
        assert not test or f"def {test}(" in (ROOT / path).read_text(encoding="utf-8")


def test_the_map_for_contributors_follows_the_rule_on_imports():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    table = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").partition("| Package |")[2]
    table = table.partition("\n\n")[0]
    rows = [re.findall(r"\w+", cell) for cell in re.findall(r"^\| (`.*?) \|", table, re.M)]
    assert [*rows, ["__main__"]] == [layer.split(" | ") for layer in reversed(layers)]
