"""Figures as Markdown tables."""

from collections.abc import Iterator, Sequence
from typing import Any

Rows = Iterator[Sequence[Any]]  # The headings first.


def print_table(rows: Rows) -> None:
    for index, row in enumerate(rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        if index == 0:
            print("|---" * len(row) + "|")
    print()
