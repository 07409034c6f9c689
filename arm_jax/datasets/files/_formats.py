"""The formats that can be read. Contents decide before names do, since names are often wrong."""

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
from arm_jax.datasets.files._reader import Format, zip_members
from arm_jax.datasets.files._samples import listing
from arm_jax.datasets.files._source import Source

# The first to recognise a file reads it, so a special case goes before the general one.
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


def find_format(source: Source) -> Format:
    if source.path.is_file():
        if not source.start:
            raise ValueError(f"{source} is empty.")
        if source.start.startswith(b"version https://git-lfs"):
            raise ValueError(f"{source} is only a Git LFS pointer. Get it with `git lfs pull`.")
    for format in FORMATS:
        if format.recognises(source):
            return format
    if source.suffix in (".xls", ".xlsx", ".xlsb", ".ods"):
        raise ValueError(f"{source} is an old, encrypted or foreign workbook. Save it as CSV.")
    if zip_members(source) or source.start[257:262] == b"ustar":
        raise ValueError(f"{source} is an archive. Unpack it first.")
    raise ValueError(
        f"{source} is not text (which holds no zero bytes), nor any of: "
        f"{listing(format.name for format in FORMATS[:-1])}. Pickles are never loaded. "
        f"Save the data as CSV, or with numpy.save."
    )
