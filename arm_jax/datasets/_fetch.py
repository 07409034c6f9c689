"""Downloading the benchmarks from public copies on GitHub, each at a fixed commit."""

import hashlib
import sys
import time
from pathlib import Path
from typing import NamedTuple

from arm_jax._core import atomic_path, progress_bar
from arm_jax.datasets import _hopkins, _yaleb
from arm_jax.datasets._locate import PathLike, cache_folder

_GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30
_PAUSES_SECONDS = (0, 1, 3)  # The wait before each of the three attempts to download a file.


class Source(NamedTuple):
    """Where a benchmark is downloaded from.

    Attributes:
        credit: The authors to cite, which `fetch` prints.
        url: The address of the folder that holds the files.
        folder: The subfolder in which they are stored.
        checksums: For each file, `sha256:HEX`, or `git:HEX` with the hash of git's blob for it.
    """

    credit: str
    url: str
    folder: str
    checksums: dict[str, str]


SOURCES = {
    "hopkins155": Source(
        credit="Hopkins 155: Tron and Vidal, CVPR 2007. http://www.vision.jhu.edu/data/hopkins155/",
        url=f"{_GITHUB}/AlexWufan/Robust-Subspace-Segmentation-By-Low-Rank-Representation"
        "/6ee4e123af2c847bfc58730b73647c39aab26e0a/data/Hopkins155",
        folder=_hopkins.FOLDER,
        checksums={
            _hopkins.truth_file(name): f"sha256:{digest}"
            for name, digest in _hopkins.checksums().items()
        },
    ),
    "yaleb": Source(
        credit="Extended Yale B: Georghiades, Belhumeur and Kriegman, PAMI 2001; "
        "Lee, Ho and Kriegman, PAMI 2005.",
        url=f"{_GITHUB}/sckangz/arctangent/3f54cd297359611a3c24e66b60111d411b630900",
        folder="",
        checksums={_yaleb.PAPER_FILE: "git:ddeadba025682c2e28c2ccfe66f6b98d6ad5b06c"},
    ),
    "kinetic": Source(
        credit="Kinetic fluorescence: Nikolajsen, Booksh, Hansen and Bro, Analytica Chimica Acta "
        "475, 2003. Its owners offer it for public use.",
        url=f"{_GITHUB}/tensorly/tensorly/272718888b03faa2241a656783c98dec3cfe7d20"
        "/tensorly/datasets/data",
        folder="tensors",
        checksums={
            "Kinetic.npy": "sha256:1d0bceb65e80631bcbe505e06f1bf5a446eaa4e8c9c5c8f56833b97ad9b908bf"
        },
    ),
}


def fetch(
    *names: str, path: PathLike | None = None, mirror: str | None = None, progress: bool = True
) -> Path:
    """Download benchmarks, verify their checksums, and return the folder that holds them.

    Files that are already there and intact are kept, so an interrupted download resumes. A file
    gets its final name only once it is verified.

    Args:
        *names: "hopkins155", "yaleb" or the tensor "kinetic". By default the first two.
        path: Where to put them. By default the user's cache, in which the loaders look.
        mirror: The URL of a web server that serves a folder filled by `fetch`, to use in place of
            GitHub.
        progress: Whether to print the credits and a progress bar on standard error.

    Raises:
        OSError: If a file cannot be downloaded or has the wrong checksum.
    """
    for name in names:
        if name not in SOURCES:
            raise ValueError(f"Unknown benchmark {name!r}; choose from {', '.join(SOURCES)}.")
    root = cache_folder() if path is None else Path(path).expanduser()
    for name in names or ("hopkins155", "yaleb"):
        source = SOURCES[name]
        url = source.url if mirror is None else f"{mirror.rstrip('/')}/{source.folder}".rstrip("/")
        if progress:
            print(source.credit, file=sys.stderr)
        with progress_bar(len(source.checksums), name, "file", progress) as bar:
            for file, checksum in source.checksums.items():
                _fetch_file(f"{url}/{file}", root / source.folder / file, checksum)
                bar.update()
    return root


def _fetch_file(url: str, target: Path, checksum: str) -> None:
    """Download a file unless an intact copy is there, and try again if the download fails."""
    import pooch

    if target.is_file() and _matches(target, checksum):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    for pause in _PAUSES_SECONDS:
        time.sleep(pause)
        try:
            with atomic_path(target) as temporary:
                pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, str(temporary), None)
                # Pooch can verify a plain hash itself, but not the hash of a git blob.
                if not _matches(temporary, checksum):
                    raise OSError("wrong checksum: the file is cut short or has been changed")
            return
        except OSError as error:
            failure = error
    raise OSError(
        f"Could not download {url} ({failure}). Try again, which keeps the files that are "
        f"complete, or set ARM_JAX_DATA to a folder with a copy of your own."
    ) from failure


def _matches(file: Path, checksum: str) -> bool:
    kind, expected = checksum.split(":")
    data = file.read_bytes()
    if kind == "git":
        return hashlib.sha1(b"blob %d\0%b" % (len(data), data)).hexdigest() == expected
    return hashlib.sha256(data).hexdigest() == expected
