"""The paper's two sets of parameters."""

from types import MappingProxyType
from typing import Any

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


def with_preset(preset: str | None, **options: Any) -> dict[str, Any]:
    """The preset's parameters, overridden by those options that are not None."""
    if preset is not None and (not isinstance(preset, str) or preset not in PRESETS):
        raise ValueError(f"preset is {preset!r}, which is unknown. Use one of {list(PRESETS)}.")
    given = {name: value for name, value in options.items() if value is not None}
    return {"alpha": 2.0, **(PRESETS[preset] if preset else {}), **given}
