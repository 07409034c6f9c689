"""Each method's settings for the paper's two benchmarks."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

_SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "lrr": {"motion": {"lam": 4.0}, "faces": {"lam": 0.18}},
    "ssc": {
        "motion": {"alpha": 800.0, "affine": True, "outliers": False, "keep": 0.7, "max_iter": 200},
        "faces": {"alpha": 20.0, "affine": False, "outliers": True, "keep": 1.0, "max_iter": 150},
    },
    "lrsc": {"motion": {"tau": 420.0}, "faces": {"tau": 0.03}},
    "lsa": {"motion": {"dim": 4, "neighbours": 8}, "faces": {"dim": 5, "neighbours": 7}},
    "scc": {"motion": {"dim": 3, "project": False}, "faces": {"dim": 9, "project": True}},
}

# The same table, read-only at every level, so that no caller can change the defaults of another.
PRESETS: Mapping[str, Mapping[str, Mapping[str, Any]]] = MappingProxyType(
    {
        method: MappingProxyType({name: MappingProxyType(s) for name, s in presets.items()})
        for method, presets in _SETTINGS.items()
    }
)
