"""From the arguments of `cluster` to what will run. Every route and default is settled here."""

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
PAPERS_ALPHA = 2.0
RESTARTS = 32  # Of k-means. With ten clusters, fewer often miss the best run.

# A small mu0 lets lam alone decide the rank, however many samples there are.
_SEARCH_SCHEDULE = {"mu0": 0.3, "rho": 1.2, "max_iter": 50, "tol": 0.0}


class Route(enum.Enum):
    FIXED = "Algorithm 2 at a given lam"
    NEAR_PRESET = "Algorithm 2 at the best of some multiples of a preset's lam"
    AUTOMATIC = "lam and the graph are chosen, for the samples at unit length"


class Stages(NamedTuple):
    """The user's replacements. None stands for our own stage."""

    representation: Callable[..., Any] | None = None
    graph: Callable[..., Any] | None = None
    cut: Callable[..., Any] | None = None
    score: Callable[..., Any] | None = None


class Recipe(NamedTuple):
    route: Route
    options: dict[str, Any]  # For `solve`; without lam on the automatic route.
    lam_of: str | None  # The preset whose lam is used, or is searched around.
    alpha: Any  # None if it is to be chosen.
    landmarks: int | bool | None
    key: PRNGKeyArray
    restarts: int
    stages: Stages
    affine: bool | None  # None if the data is to decide.
    narrowed_by: str | None  # Why candidates come from the solver alone; None if others may join.

    @property
    def has_search_schedule(self) -> bool:
        return all(
            np.array_equal(self.options.get(k, np.nan), x) for k, x in _SEARCH_SCHEDULE.items()
        )

    @property
    def is_all_ours(self) -> bool:
        """Whether the choice is automatic, and no stage is the user's."""
        return self.route is Route.AUTOMATIC and not any(self.stages)

    @property
    def reducible(self) -> bool:
        """Whether the samples' leading directions can stand in for their features."""
        by_feature = self.affine or self.stages.representation or "loss" in self.options
        return self.route is Route.AUTOMATIC and not by_feature


def options_and_alpha(preset: str | None, **options: Any) -> tuple[dict[str, Any], Any]:
    """The options for `solve`, and alpha: the preset's, overridden by those that are not None."""
    merged = with_preset(PRESETS, preset, **options)
    if isinstance(merged.get("lam", ""), str):
        raise ValueError("lam is missing, and is not chosen here. Pass lam or a preset.")
    return merged, merged.pop("alpha", PAPERS_ALPHA)


def make_recipe(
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
) -> Recipe:
    stages = Stages(*(options.pop(name, None) for name in Stages._fields))
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(lam, str) and lam != "auto":
        raise ValueError(f"lam is {lam!r}, which is unknown. Pass a positive number or 'auto'.")
    if preset is None and (lam is None or isinstance(lam, str)):
        route = Route.AUTOMATIC
    else:
        route = Route.NEAR_PRESET if isinstance(lam, str) else Route.FIXED
    _check_stages(stages, route, options if lam is None else {"lam": lam, **options})
    if not isinstance(affine, bool | np.bool_ | None):
        raise TypeError(f"affine is {affine!r}. Pass True, False, or None to let the data decide.")
    given = {"preset": preset, "alpha": alpha, **stages._asdict(), **options}
    narrowed_by = _reason_to_narrow(wider_search, route, stages, given)
    if route is Route.AUTOMATIC:
        options = _schedule_for(options) | options
    else:
        lam = lam if route is Route.FIXED else None
        options, alpha = options_and_alpha(preset, lam=lam, alpha=alpha, **options)
    restarts = as_count(restarts, "restarts")
    return Recipe(
        route,
        options,
        preset if lam is None and not stages.representation else None,
        alpha,
        landmarks,
        as_key(key),
        restarts,
        stages,
        affine if route is Route.AUTOMATIC else bool(affine),
        narrowed_by,
    )


def _reason_to_narrow(
    wider_search: bool | None, route: Route, stages: Stages, given: dict[str, Any]
) -> str | None:
    """By default, whoever sets something of the model or of a stage sees what that model does."""
    if not isinstance(wider_search, bool | np.bool_ | None):
        raise TypeError(f"wider_search is {wider_search!r}. Pass True, False or None.")
    can_widen = route is Route.AUTOMATIC and not any(stages)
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


def _schedule_for(options: dict[str, Any]) -> dict[str, Any]:
    """The search's schedule is one whole: its small mu0 and few steps need its fast growth.

    So whoever sets rho gets the schedule of `solve` to go with it, as `cluster` documents.
    """
    return {} if "rho" in options else _SEARCH_SCHEDULE


def _check_stages(stages: Stages, route: Route, solver_options: dict[str, Any]) -> None:
    for name, stage in stages._asdict().items():
        if stage is not None and not callable(stage):
            raise TypeError(f"{name} is {stage!r}. Pass a function like arm_jax.stages.{name}.")
    if stages.representation and solver_options:
        raise ValueError(
            f"representation replaces the solver, so {', '.join(solver_options)} would have no "
            "effect. Your function takes X alone: set any options inside it."
        )
    if stages.score and route is Route.FIXED:
        raise ValueError("score picks among candidates, but lam is fixed. Pass lam='auto'.")
