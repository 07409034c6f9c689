"""A program written against a release keeps working: its names, arguments, defaults and flags."""

import dataclasses
import functools
import inspect
import json
from pathlib import Path

import pytest

import arm_jax as aj
from arm_jax import cli

API, DEFAULTS, FLAGS = (
    {
        (path.parent.name, key): value
        for path in sorted(Path(__file__).parent.glob(f"*/{name}.json"))
        for key, value in json.loads(path.read_text()).items()
    }
    for name in ("api", "defaults", "flags")
)


def find(name):
    return functools.reduce(getattr, name.split("."), aj)


@pytest.mark.parametrize(("release", "name"), API)
def test_names_and_attributes_remain(release, name):
    module, _, last = name.rpartition(".")
    assert last in (find(module) if module else aj).__all__
    found = find(name)
    fields = [f.name for f in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
    assert set(API[release, name].get("attributes", ())) <= {*dir(found), *fields}


@pytest.mark.parametrize(("release", "name"), [key for key in API if "parameters" in API[key]])
def test_calls_remain_valid(release, name):
    now, then = inspect.signature(find(name)).parameters, dict(API[release, name]["parameters"])
    assert {key: now[key].kind.name for key in then} == then
    positional = [key for key, kind in then.items() if "POSITIONAL" in kind]
    assert list(now)[: len(positional)] == positional
    added = [p for key, p in now.items() if key not in then and "VAR" not in p.kind.name]
    assert [p.name for p in added if p.default is p.empty] == []
    defaults = DEFAULTS.get((release, name), {})
    assert {key: repr(now[key].default) for key in defaults} == defaults


def test_status_codes_and_presets_remain():
    codes = {"CONVERGED": 0, "MAX_ITER": 1, "NONFINITE": 2, "INVALID_PARAMETER": 3}
    assert {name: aj.Status[name] for name in codes} == codes
    assert aj.PRESETS["motion"] == {"lam": 2, "loss": "l21", "mu0": 10, "rho": 1.05, "alpha": 2}
    assert aj.PRESETS["faces"] == {"lam": 1e-5, "loss": "l1", "mu0": 1.7, "rho": 1.03, "alpha": 2}


@pytest.mark.parametrize(("release", "command"), FLAGS)
def test_flags_and_their_choices_remain(release, command):
    [commands] = cli._parser()._subparsers._group_actions
    now = commands.choices[command]._option_string_actions
    assert set(FLAGS[release, command]) <= set(now)
    for flag, choices in FLAGS[release, command].items():
        assert now[flag].choices is None or set(choices) <= set(now[flag].choices)
