"""The list of formats that can be read, and the choice among them.

A format is recognised mainly by a file's first bytes, since the suffix is often wrong. A few
readers also claim a file by its suffix, so that a damaged one gets an error about that format.
"""

from arm_jax.datasets.files import (
    _hdf5,
    _images,
    _libsvm,
    _mat,
    _matrix_market,
    _numpy,
    _parquet,
    _text,
    _xlsx,
)
from arm_jax.datasets.files._reader import Contents, Format, zip_members
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import Source

# The first format that recognises a file reads it, so a special case must precede the general one:
# a MAT file of version 7.3 is also an HDF5 file, and a LIBSVM file is also text.
FORMATS = (
    _parquet.FOLDER,
    _images.FORMAT,
    _numpy.FORMAT,
    _xlsx.FORMAT,
    _parquet.FORMAT,
    _mat.FORMAT,
    _hdf5.FORMAT,
    _matrix_market.FORMAT,
    _libsvm.FORMAT,
    _text.FORMAT,
)
# These options apply to every format.
_GENERAL_OPTIONS = ("labels", "missing", "sparse", "sparse_with_nan", "tensor", "every_row")


def read_contents(source: Source, options: Options) -> Contents:
    """Read a file with the reader of its format, after checking that the options suit it."""
    format = find_format(source)
    accepted = (*_GENERAL_OPTIONS, *format.options)
    for name, default in Options._field_defaults.items():
        if name not in accepted and getattr(options, name) != default:
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to {source}, which is {format.name}. "
                f"Leave it out."
            )
    for name, choices in {"samples": ("rows", "columns"), "decimal": (".", ",")}.items():
        if (value := getattr(options, name)) not in (None, *choices):
            raise ValueError(f"--{name} must be one of {choices}, got {value!r}.")
    return format.read(source, options)


def find_format(source: Source) -> Format:
    """Return the format of a file or folder, or raise an error that says what to do instead."""
    if source.path.is_file() and not source.start:
        raise ValueError(f"{source} is empty.")
    if source.start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{source} is only a Git LFS pointer. Get the file with `git lfs pull`.")
    for format in FORMATS:
        if format.recognises(source):
            return format
    if source.suffix in (".xls", ".xlsx", ".xlsb", ".ods"):
        raise ValueError(f"{source} is an encrypted workbook, or not an XLSX one. Save it as CSV.")
    if zip_members(source) or source.start[257:262] == b"ustar":  # The signature of tar.
        raise ValueError(f"{source} is an archive. Unpack it first.")
    raise ValueError(
        f"{source} is not text (which holds no zero bytes), nor any of: "
        f"{listing(format.name for format in FORMATS[:-1])}. Pickles are never loaded. "
        f"Save the data as CSV, or with numpy.save."
    )
