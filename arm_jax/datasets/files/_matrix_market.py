"""Matrix Market files: coordinate or array, general, symmetric or pattern."""

import io
import re

from arm_jax.datasets.files._arrays import Arrays
from arm_jax.datasets.files._reader import Format, sparse_array_option
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source, explained

_BANNER = re.compile(r"^\W*%MatrixMarket", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(rb"^[ \t]*%.*", re.MULTILINE)


def _recognises(source: Source) -> bool:
    # A .mtx file that lacks the banner is claimed too, so that SciPy refuses it. Otherwise it would
    # be misread as a table of three columns.
    return source.suffix == ".mtx" or _BANNER.search(source.start_text[:1000]) is not None


def _read(source: Source, options: Options) -> Arrays:
    from scipy.io import mminfo, mmread

    with explained(source, FORMAT.name, "Correct that, or write it again with scipy.io.mmwrite."):
        text = source.as_utf8()
        m, n, entries, form, *_ = mminfo(io.BytesIO(text.getvalue()))
        if m * n == 0:  # SciPy would divide by the number of rows, and crash the interpreter.
            raise ValueError("it declares an empty matrix")
        # SciPy allocates as many entries as the header declares, so compare that with the file's
        # size first. The factor of 2 is for a symmetric array, which lists half of its entries.
        if (m * n if form == "array" else entries) > 2 * source.size:
            raise ValueError("it declares more entries than it has room for")
        matrix = mmread(text, **sparse_array_option(mmread))
        _check_spelling(text, whole=matrix.dtype.kind in "iu")
    return Arrays({"matrix": matrix})


def _check_spelling(text: io.BytesIO, whole: bool) -> None:
    """Refuse numbers of which SciPy would silently read only a part.

    SciPy stops at the first unexpected character, so 0,5 becomes 0. If the file declares `whole`
    numbers, 1.5 becomes 1.
    """
    body = _COMMENT.sub(b"", text.getvalue())
    unexpected = rb"\.0*[1-9]|[^-+\d\s.]" if whole else rb"(?i)[^-+\d\s.einfaty]"
    if found := re.search(unexpected, body):
        line = body.count(b"\n", 0, found.start()) + 1
        raise ValueError(f"line {line} holds no plain {'integer' if whole else 'number'}")


FORMAT = Format("a Matrix Market file", ("samples",), _recognises, _read)
