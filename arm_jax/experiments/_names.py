"""Names of parameters that could mean two things, such as a user's surrogate with its own `alpha`.

A prefix says which is meant: `surrogate__alpha` is the surrogate's, `graph__alpha` the affinity's.
"""

from collections.abc import Iterable
from typing import Any

from arm_jax.models import Settings

# `cluster`'s own numeric parameters: for each name with a prefix, the name that `cluster` uses.
SHORT_NAMES = {
    "solver__lam": "lam",
    "solver__rho": "rho",
    "solver__mu0": "mu0",
    "graph__alpha": "alpha",
}


def with_short_names(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with `solver__lam` renamed to `lam`, and so on."""
    renamed = dict(options)
    for long in SHORT_NAMES.keys() & options.keys():
        if options.get(short := SHORT_NAMES[long]) is not None:
            raise TypeError(
                f"{short} and {long} are both given. If the first is the surrogate's, call it "
                f"surrogate__{short}."
            )
        renamed[short] = renamed.pop(long)
    return renamed


def refuse_ambiguous(names: Iterable[str], models: Iterable[Settings]) -> None:
    """Raise if a name belongs to more than one of: `cluster` itself, a surrogate and a loss."""
    owners = [each.owners() for each in models]
    for name in names:
        meanings = [long for long, short in SHORT_NAMES.items() if short == name]
        for role in ("surrogate", "loss"):
            if any(name in each[role].parameters for each in owners):
                meanings.append(f"{role}__{name}")
        if len(meanings) > 1:
            raise ValueError(
                f"{name} is ambiguous, since several things have a parameter of that name. Say "
                f"which you mean: {' or '.join(meanings)}."
            )
