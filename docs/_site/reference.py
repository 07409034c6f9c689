"""The pages of the API reference, from each public module's `__all__`."""

import dataclasses
import enum
import functools
import inspect
import pprint
import re
import textwrap
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import arm_jax

FOLDER = "docs/reference"

# The top-level names are split by the package that offers them.
_TITLES = {
    "clustering": "Clustering",
    "models": "Models",
    "solver": "The loop",
    "prox": "Proxes",
    "experiments": "Experiments",
}
_OTHER = "Settings"


class Topic(NamedTuple):
    page: str
    title: str
    module: ModuleType
    names: list[str]


def topics() -> list[Topic]:
    groups: dict[str, list[str]] = {title: [] for title in [*_TITLES.values(), _OTHER]}
    modules = []
    for name in [*arm_jax.__all__, *arm_jax._LAZY_MODULES]:  # noqa: SLF001
        value = getattr(arm_jax, name)
        if inspect.ismodule(value):
            modules.append(Topic(name, value.__name__, value, value.__all__))
        else:
            homes = (home for home in _TITLES if hasattr(getattr(arm_jax, home), name))
            groups[_TITLES.get(next(homes, ""), _OTHER)].append(name)
    top = [Topic(title.split()[-1].lower(), title, arm_jax, groups[title]) for title in groups]
    return top + modules


def page(topic: Topic) -> str:
    """A table of the names, and then each in full, as reStructuredText. Functions come first."""
    module = topic.module.__name__
    values = {name: getattr(topic.module, name) for name in topic.names}
    names = sorted(values, key=lambda name: (not name.islower(), name))
    kind = "currentmodule" if topic.module is arm_jax else "automodule"
    rows = [f"   * - :py:obj:`{name}`\n     - {_summary(values[name])}" for name in names]
    parts = [
        f"{topic.title}\n{'=' * len(topic.title)}",
        f".. {kind}:: {module}",
        ".. list-table::\n   :class: summary",
        "\n".join(rows),
        *(_entry(name, values[name]) for name in names),
    ]
    return "\n\n".join(parts) + "\n"


def escape(text: str) -> str:
    """Escape the signs in a formula such as |A| * ||Z||_*, which Sphinx would read as markup."""
    return re.sub(r"(`[^`]*`)|[|*]|_(?!\w)", lambda found: found[1] or "\\" + found[0], text)


def _summary(value: Any) -> str:
    if not callable(value):
        return "The values behind `preset=`." if isinstance(value, Mapping) else "A constant."
    first = (inspect.getdoc(value) or "").partition("\n\n")[0]
    return escape(" ".join(first.split()))


def _entry(name: str, value: Any) -> str:
    if inspect.isclass(value):
        return _class_entry(name, value)
    if callable(value):
        return f".. autofunction:: {name}"
    shown = pprint.pformat(_plain(value), width=80, sort_dicts=False)
    return f".. py:data:: {name}\n\n   .. code-block:: python\n\n{textwrap.indent(shown, ' ' * 6)}"


def _class_entry(name: str, cls: type) -> str:
    """The entry of a class. A result type's constructor is hidden, since users never call it."""
    is_result = dataclasses.is_dataclass(cls) or issubclass(cls, tuple | enum.Enum)
    lines = [f".. autoclass:: {name}{'()' if is_result else ''}", ""]
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("arm_jax")]
    members = {key: member for base in ours for key, member in vars(base).items()}
    for key, member in members.items():
        if key.startswith("_") and key != "__call__":
            continue
        if isinstance(member, property | functools.cached_property) and member.__doc__:
            lines.append(f"   .. autoproperty:: {key}")
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            lines.append(f"   .. automethod:: {key}")
    return "\n".join(lines)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value
