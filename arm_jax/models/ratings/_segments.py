"""The known entries, packed into dense arrays from which all rows, or all columns, can be solved.

Here a "line" is a row of the matrix when the rows are solved, and a column when the columns are.
Lines have very different numbers of entries, so padding each to the longest would waste memory and
time. Instead, every line is cut into segments of one length, and only its last segment is padded.
Each device gets whole lines, and scans through their segments in chunks of equal size.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from arm_jax.models._entries import Entries, Indices
from arm_jax.solver import Data

_SEGMENT_COST = 24  # The overhead of a segment takes as long as this many entries.
_CHUNK_ENTRIES, _MOST_SEGMENTS = 2**14, 2**9  # These limits keep a chunk within the CPU's cache.


def layout_of(entries: Entries, devices: int) -> Callable[[Bool[np.ndarray, " entries"]], Data]:
    """Return a function that gives the model's data, from a mask of the entries to fit.

    Entries outside the mask become padding. So the shapes do not depend on the mask, and a fit with
    held-out entries shares its compiled program with the fit to all of them.

    The data holds `values`, and the arrays of `in_segments` twice: with the prefix "row_", and with
    "col_". Under each prefix, `other` is every entry's index along the other axis, or -1 in
    padding, and `count` is every line's number of entries.
    """
    rows, cols, values, (m, n) = entries
    by_row, by_column = in_segments(rows, m, devices), in_segments(cols, n, devices)

    def data(used: Bool[np.ndarray, " entries"]) -> Data:
        fields: Data = {"values": values}
        for axis, segments, own, other in [
            ("row", by_row, rows, cols),
            ("col", by_column, cols, rows),
        ]:
            counts = np.bincount(own[used], minlength=len(segments["place"])).astype(values.dtype)
            # Padding has the entry number -1, and so picks the -1 that is appended here.
            others = np.r_[np.where(used, other, -1), -1].astype(np.int32)[segments["entry"]]
            arrays = segments | {"other": others, "count": counts}
            fields |= {f"{axis}_{name}": array for name, array in arrays.items()}
        return fields

    return data


def in_segments(lines: Indices, count: int, devices: int) -> dict[str, np.ndarray]:
    """Pack entries into segments, given the line of each entry and the number of lines.

    Returns:
        Arrays of int32, whose size is linear in the numbers of entries and lines.
        entry (devices, chunks, segments, length): Each entry's position in `lines`; -1 in padding.
        line (devices, chunks, segments): Each segment's line, counted from its chunk's first.
        carried (devices, chunks): The line, counted likewise, that continues in the next chunk,
            or -1 if none does.
        members (devices, chunks, lines): The indices in the matrix of each chunk's lines.
        place (count,): Each line's position in the flattened `members`, in the chunk where it ends.
    """
    sizes = np.bincount(lines, minlength=count)

    def segments_for(length: int) -> np.ndarray:
        return np.maximum(-(-sizes // length), 1)

    # Long segments waste time on padding, and short ones on their overhead.
    lengths = [base << power for power in range(8) for base in (2, 3)]
    length = min(lengths, key=lambda length: segments_for(length).sum() * (length + _SEGMENT_COST))

    # Give the devices about equally many segments, and find the number of each line's first one.
    each = segments_for(length)
    first = np.cumsum(each) - each
    device = first * devices // each.sum()
    first -= first[np.searchsorted(device, device)]
    most = int((first + each).max())
    chunks = -(-most // min(_CHUNK_ENTRIES // length, _MOST_SEGMENTS))
    shape = devices, chunks, -(-most // chunks)
    first += device * chunks * shape[2]

    # A segment that is all padding is assigned to the line before it, to which it adds nothing.
    owner = np.maximum(np.searchsorted(first, np.arange(np.prod(shape)), "right") - 1, 0)
    owner = owner.reshape(shape)
    line, ends = owner - owner[..., :1], first + each - 1
    continues = np.diff(owner.reshape(devices, -1), append=-1).reshape(shape)[..., -1] == 0
    members = np.minimum(owner[..., :1] + np.arange(line.max() + 1), count - 1)

    entry = np.full(np.prod(shape) * length, -1, np.int32)
    offsets = np.repeat(first * length - (np.cumsum(sizes) - sizes), sizes)
    entry[offsets + np.arange(len(lines))] = np.argsort(lines, kind="stable")
    arrays = {
        "entry": entry.reshape(*shape, length),
        "line": line,
        "carried": np.where(continues, line[..., -1], -1),
        "members": members,
        "place": ends // shape[2] * members.shape[-1] + line.ravel()[ends],
    }
    return {name: array.astype(np.int32, copy=False) for name, array in arrays.items()}
