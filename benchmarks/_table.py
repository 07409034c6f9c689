"""Figures as Markdown tables."""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

Rows = Iterator[Sequence[Any]]  # The first row holds the headings.


def print_table(rows: Rows) -> None:
    for index, row in enumerate(rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        if index == 0:
            print("|---" * len(row) + "|")
    print()


def run_parts(parts: Mapping[str, Callable[[], Rows]], description: str | None) -> None:
    """A benchmark's command line: each part that is asked for prints its table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().only:
        print(f"## {name}\n\n{parts[name].__doc__}\n")
        try:
            print_table(parts[name]())
        except (FileNotFoundError, ModuleNotFoundError) as missing:
            print(f"Skipped: {missing}\n")
