"""Whose parameter a name means, where the solver, the graph, the surrogate and the loss clash."""

from collections.abc import Iterable
from typing import Any

from arm_jax.models import Settings

# The long names of what `cluster` itself calls by the short ones.
OWN = {"solver__lam": "lam", "solver__rho": "rho", "solver__mu0": "mu0", "graph__alpha": "alpha"}


def without_own_prefixes(options: dict[str, Any]) -> dict[str, Any]:
    renamed = dict(options)
    for long in OWN.keys() & options.keys():
        if options.get(OWN[long]) is not None:
            raise TypeError(
                f"{OWN[long]} and {long} are both given. If the first is the surrogate's, call it "
                f"surrogate__{OWN[long]}."
            )
        renamed[OWN[long]] = renamed.pop(long)
    return renamed


def refuse_ambiguous(names: Iterable[str], models: Iterable[Settings]) -> None:
    owners = [each.owners() for each in models]
    for name in names:
        meanings = [long for long, short in OWN.items() if short == name]
        for role in ("surrogate", "loss"):
            if any(name in each[role].parameters for each in owners):
                meanings.append(f"{role}__{name}")
        if len(meanings) > 1:
            raise ValueError(
                f"{name} is ambiguous, since several things have a parameter of that name. Say "
                f"which you mean: {' or '.join(meanings)}."
            )
