"""Formatting a small table as text, for reprs."""

from collections.abc import Iterable, Sequence


def aligned(rows: Iterable[Sequence[object]], left: int = 0) -> str:
    """Lay out rows in columns. The first `left` columns are aligned left, and the others right."""
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = ["<" if index < left else ">" for index in range(len(widths))]
    lines = (zip(row, sides, widths, strict=True) for row in cells)
    return "\n".join("".join(f"  {x:{side}{width}}" for x, side, width in line) for line in lines)
