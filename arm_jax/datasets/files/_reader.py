"""The interface that each file format implements, and helpers that several readers share."""

import importlib
import inspect
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from arm_jax.datasets.files._arrays import Arrays
from arm_jax.datasets.files._grid import Grid
from arm_jax.datasets.files._samples import Layout, Options, Samples
from arm_jax.datasets.files._source import Source

# A reader returns a table's cells or a set of named arrays, in which shared code then finds the
# samples and labels. A format that is neither, such as a folder of images, returns the samples.
Contents = Grid | Arrays | tuple[Samples, Layout]


class Format(NamedTuple):
    """A file format.

    Attributes:
        name: What messages call a file of this format, with its article: "a MAT file".
        options: The fields of `Options` that apply to the format. Setting another one is an error,
            except for `labels`, `missing`, `sparse`, `tensor` and `every_row`, which every format
            accepts.
        recognises: Tells whether a file is in this format. It is called for files of other formats
            too, so it must not import the format's library, which may be slow or absent.
        read: Reads the file.
    """

    name: str
    options: Sequence[str]
    recognises: Callable[[Source], bool]
    read: Callable[[Source, Options], Contents]


def import_extra(module: str, extra: str, source: Source) -> ModuleType:
    """Import an optional library, or raise an error that names the pip extra which provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"Reading {source} needs {module.partition('.')[0]} ({error}). Install it with "
            f"`pip install 'arm-jax[{extra}]'`, or save the table as CSV."
        ) from error


def zip_members(source: Source) -> list[str]:
    """List the names in a ZIP archive. For a damaged archive or any other file, return []."""
    if source.start.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(source.path) as archive:
            return archive.namelist()
    return []


def sparse_array_option(scipy_reader: Callable[..., Any]) -> dict[str, bool]:
    """Return the keyword that asks one of SciPy's readers for sparse arrays, if it accepts one.

    SciPy 1.18 warns when `spmatrix` is left out, and SciPy 1.14 rejects it.
    """
    return {"spmatrix": False} if "spmatrix" in inspect.signature(scipy_reader).parameters else {}
