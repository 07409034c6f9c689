"""Record a release for the tests beside this file: PYTHONPATH=tests python -m release.record"""

import dataclasses
import functools
import inspect
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from manual.names import public_names

import arm_jax as aj
from arm_jax import cli

HERE = Path(__file__).parent
with np.load(HERE / "50eb84d" / "data.npz") as data:
    X, LABELS = data["X"], data["labels"]
GAPS = np.where(np.sin(X * 999) < 0.8, X, np.nan)
AXES = {"x": [1.0, 4.0], "surrogate": [aj.surrogates.arctan(), aj.surrogates.nuclear()]}


def names_and_defaults():
    api, defaults = {}, {}
    for name in sorted(each.removeprefix("arm_jax.") for each in public_names()):
        found = functools.reduce(getattr, name.split("."), aj)
        api[name] = {}
        if inspect.isclass(found):
            fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
            ours = [vars(base) for base in found.__mro__ if base.__module__.startswith("arm_jax")]
            known = {field.name for field in fields} | set().union(*ours) & set(dir(found))
            api[name]["attributes"] = sorted(key for key in known if not key.startswith("_"))
        if name.startswith("estimator.") or (callable(found) and not inspect.isclass(found)):
            parameters = inspect.signature(found).parameters.values()
            api[name]["parameters"] = [[p.name, p.kind.name] for p in parameters]
            defaults[name] = {
                p.name: repr(p.default) for p in parameters if p.default is not p.empty
            }
    return api, defaults


def flags():
    [commands] = cli._parser()._subparsers._group_actions
    return {
        name: {
            flag: action.choices and list(action.choices)
            for flag, action in parser._option_string_actions.items()
        }
        for name, parser in commands.choices.items()
    }


def objects():
    start = {"f": aj.surrogates.arctan(), "tau": 1.0}
    return {
        "clustering": aj.estimator.ARMClustering(3).fit(X.T),
        "imputer": aj.estimator.LowRankImputer().fit(GAPS.T),
        "robust_pca": aj.estimator.RobustPCA().fit(X.T),
        "voted": aj.cluster(X + 1.2 * X.std() * np.sin(X * 999), 3),
        "completion": aj.complete(GAPS, surrogate=aj.surrogates.graduated()),
        "separation": aj.robust_pca(X),
        "tensor": aj.complete_tensor(GAPS.reshape(len(X), 6, 10)),
        "factorization": aj.factorize(GAPS, 1.0, rank=4),
        "learning": aj.learn(
            lambda p: jnp.sum(aj.prox_spectral(X, p["tau"], p["f"]) ** 2), start, steps=2
        ),
        "exact": aj.complete(GAPS, preset="exact", noise=0.05),
        "minimization": aj.minimize([aj.Term(aj.penalties.l1(), lambda x: x - X)], 0 * X),
        "recovery": aj.recover(GAPS, sharpness=0.5),
        "named": aj.surrogates.geman().named("mine").within(scale=(0.1, 10)),
    }


def outputs(stored):
    """What the objects give, which they must give again once they are read."""
    return {
        "predicted": stored["clustering"].predict(X.T),
        "imputed": stored["imputer"].transform(GAPS.T),
        "transformed": stored["robust_pca"].transform(X.T),
        "affinity": stored["voted"].affinity,
        "weights": stored["voted"].vote.weight,
        "completed": stored["completion"].matrix,
        "sparse": stored["separation"].sparse,
        "tensor": stored["tensor"].low_rank,
        "ratings": stored["factorization"].predict(np.arange(5), np.arange(5)),
        "learned": stored["learning"].parameters["f"](1.0),
    } | (outputs_since_0_3(stored) if "recovery" in stored else {})


def outputs_since_0_3(stored):
    return {
        "exact": stored["exact"].matrix,
        "minimized": stored["minimization"].x,
        "recovered": stored["recovery"].x,
        "named": stored["named"](1.0),
        "folded in": stored["factorization"].fold_in([0, 1, 2], X[0, :3]),
    }


if __name__ == "__main__":
    folder = HERE / aj.__version__
    folder.mkdir()
    tables = (*names_and_defaults(), flags())
    for name, table in zip(("api", "defaults", "flags"), tables, strict=True):
        lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = objects()
    (folder / "objects.pkl").write_bytes(pickle.dumps(stored))
    np.savez_compressed(folder / "outputs.npz", **outputs(stored))
    aj.sweep(X, [0.1, 2.0], labels=LABELS).save(folder / "sweep.npz")
    aj.experiment(
        lambda x, surrogate: {"value": surrogate(x)}, AXES, checkpoint=folder / "table.npz"
    )
