"""Finding the benchmarks on disk."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    import pooch  # Slow to import, and generated data does not need it.

    return Path(pooch.os_cache("arm_jax"))


def data_folders() -> list[Path]:
    """The folder named by ARM_JAX_DATA, if any, then the user's cache."""
    named = os.environ.get("ARM_JAX_DATA")
    return [Path(named).expanduser(), cache_folder()] if named else [cache_folder()]


def locate(
    title: str, fetch_name: str, path: PathLike | None, find: Callable[[Path], Iterator[Path]]
) -> Path:
    """Return the path of a benchmark in `path`, or if that is None, in one of `data_folders()`.

    `find` yields the copies of the benchmark in one folder, best first. If there is none, the error
    calls the benchmark `title`, and suggests `arm-jax fetch` with `fetch_name`.
    """
    places = data_folders() if path is None else [Path(path).expanduser()]
    for place in places:
        for found in find(place):
            return found
    raise FileNotFoundError(
        f"{title} was not found in {' or '.join(map(str, places))}. Download it with "
        f"`arm-jax fetch {fetch_name}`, or set ARM_JAX_DATA to a folder that holds it."
    )
