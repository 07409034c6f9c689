"""Checks the arguments of `cluster`, and settles from them which mode runs, with which defaults."""

import enum
from collections.abc import Callable
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from arm_jax._core import as_count, as_key
from arm_jax.solver import with_preset

PRESETS = MappingProxyType(
    {
        "motion": MappingProxyType(
            {"lam": 2.0, "loss": "l21", "mu0": 10.0, "rho": 1.05, "alpha": 2.0}
        ),
        "faces": MappingProxyType(
            {"lam": 1e-5, "loss": "l1", "mu0": 1.7, "rho": 1.03, "alpha": 2.0}
        ),
    }
)
_PAPERS_ALPHA = 2.0

# The default number of k-means runs. With ten clusters, fewer runs often miss the best optimum.
RESTARTS = 32

# The solver's options in the automatic mode, called its schedule. With a small initial penalty
# parameter mu0, the rank of the solution is governed by lam, and not by the number of samples.
_SEARCH_SCHEDULE = {"mu0": 0.3, "rho": 1.2, "max_iter": 50, "tol": 0.0}


class Mode(enum.Enum):
    """How much `cluster` chooses by itself."""

    FIXED = "Algorithm 2 at a given lam"
    NEAR_PRESET = "Algorithm 2 at the best of some multiples of a preset's lam"
    AUTOMATIC = "lam and the graph are chosen, for the samples at unit length"


class Stages(NamedTuple):
    """The user's functions that replace those in `arm_jax.stages`. None keeps the built-in one."""

    representation: Callable[..., Any] | None = None
    graph: Callable[..., Any] | None = None
    cut: Callable[..., Any] | None = None
    score: Callable[..., Any] | None = None


class Config(NamedTuple):
    """The arguments of `cluster` other than the data, checked and with their defaults filled in."""

    mode: Mode
    options: dict[str, Any]  # The arguments for `solve`. In the automatic mode they lack lam.
    lam_preset: str | None  # The name of the preset, if its lam is used unchanged.
    alpha: Any  # None if alpha is to be chosen along with the graph.
    landmarks: int | bool | None
    key: PRNGKeyArray
    restarts: int
    stages: Stages
    affine: bool | None  # None if the data decides whether the subspaces are affine.
    # Why the arguments rule out the wider search, which tries graphs from SVDs of the data besides
    # the solver's. The result prints this text. None if the wider search is allowed. At a fixed lam
    # nothing is searched, and this field is not used.
    narrowed_by: str | None

    @property
    def has_search_schedule(self) -> bool:
        """Whether mu0, rho, max_iter and tol all have the automatic mode's default values."""
        return all(
            np.array_equal(self.options.get(name, np.nan), default)
            for name, default in _SEARCH_SCHEDULE.items()
        )

    @property
    def is_fully_automatic(self) -> bool:
        """Whether the mode is automatic, and the user has replaced no stage."""
        return self.mode is Mode.AUTOMATIC and not any(self.stages)


def options_and_alpha(preset: str | None, **options: Any) -> tuple[dict[str, Any], Any]:
    """Return the arguments for `solve`, and alpha. Options other than None override the preset."""
    merged = with_preset(PRESETS, preset, **options)
    if isinstance(merged.get("lam", ""), str):
        raise ValueError("lam is missing, and is not chosen here. Pass lam or a preset.")
    return merged, merged.pop("alpha", _PAPERS_ALPHA)


def make_config(
    *,
    preset: str | None,
    lam: Any,
    key: Any,
    restarts: int,
    alpha: Any = None,
    landmarks: int | bool | None = None,
    affine: bool | None = None,
    wider_search: bool | None = None,
    **options: Any,
) -> Config:
    """Check the arguments of `cluster`. `options` holds the user's stages and those for `solve`."""
    stages = Stages(*(options.pop(name, None) for name in Stages._fields))
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(lam, str) and lam != "auto":
        raise ValueError(f"lam is {lam!r}, which is unknown. Pass a positive number or 'auto'.")
    if preset is None and (lam is None or isinstance(lam, str)):
        mode = Mode.AUTOMATIC
    else:
        mode = Mode.NEAR_PRESET if isinstance(lam, str) else Mode.FIXED
    _check_stages(stages, mode, options if lam is None else {"lam": lam, **options})
    if not isinstance(affine, bool | np.bool_ | None):
        raise TypeError(f"affine is {affine!r}. Pass True, False, or None to let the data decide.")
    given = {"preset": preset, "alpha": alpha, **stages._asdict(), **options}
    narrowed_by = _reason_not_to_widen(wider_search, mode, stages, given)
    if mode is not Mode.AUTOMATIC:
        lam = lam if mode is Mode.FIXED else None
        options, alpha = options_and_alpha(preset, lam=lam, alpha=alpha, **options)
    elif "rho" not in options:
        # The schedule's small mu0 and few steps only work with its large rho. A user who sets rho
        # therefore gets the defaults of `solve` for the other three.
        options = _SEARCH_SCHEDULE | options
    return Config(
        mode=mode,
        options=options,
        lam_preset=preset if lam is None and not stages.representation else None,
        alpha=alpha,
        landmarks=landmarks,
        restarts=as_count(restarts, "restarts"),
        key=as_key(key),
        stages=stages,
        affine=affine if mode is Mode.AUTOMATIC else bool(affine),
        narrowed_by=narrowed_by,
    )


def _reason_not_to_widen(
    wider_search: bool | None, mode: Mode, stages: Stages, given: dict[str, Any]
) -> str | None:
    """Return why the arguments rule out the wider search, or None if they allow it.

    The wider search adds clusterings that do not use the solver. They could outweigh the solver's
    in the final labels, and hide the effect of an option that the user has set. So by default, any
    entry of `given` other than None rules the wider search out.
    """
    if not isinstance(wider_search, bool | np.bool_ | None):
        raise TypeError(f"wider_search is {wider_search!r}. Pass True, False or None.")
    can_widen = mode is Mode.AUTOMATIC and not any(stages)
    if wider_search and not can_widen:
        raise ValueError(
            "wider_search=True adds to the automatic choice, which a preset, a number for lam or a "
            "stage of your own replaces. Drop one or the other."
        )
    if wider_search is not None:
        return None if wider_search else "wider_search is False"
    names = ", ".join(name for name, value in given.items() if value is not None)
    cure = "; wider_search=True would allow it" if can_widen else ""
    return f"you passed {names}{cure}" if names else None


def _check_stages(stages: Stages, mode: Mode, solver_options: dict[str, Any]) -> None:
    """Raise if a stage is not a function, or if an argument would silently have no effect."""
    for name, stage in stages._asdict().items():
        if stage is not None and not callable(stage):
            raise TypeError(f"{name} is {stage!r}. Pass a function like arm_jax.stages.{name}.")
    if stages.representation and solver_options:
        raise ValueError(
            f"representation replaces the solver, so {', '.join(solver_options)} would have no "
            "effect. Your function takes X alone: set any options inside it."
        )
    if stages.score and mode is Mode.FIXED:
        raise ValueError("score picks among candidates, but lam is fixed. Pass lam='auto'.")
