"""Measure and draw the tables and figures of the ARM paper (Kang, Peng and Cheng, CIKM 2015)."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import matplotlib

from arm_jax import plot
from paper_figures import comparison, faces, motion, overview, tables, timing
from paper_figures.study import Study

_METHODS = Study.methods

# What the command can make, by name. Without arguments it makes all, the quickest first. An item's
# docstring is its line in --help.
ITEMS = {
    item.__name__: item
    for item in (
        overview.figure1,
        overview.figure5,
        faces.figure2,
        motion.figure7,
        faces.figure3,
        faces.figure4,
        motion.figure8,
        timing.figure6,
        tables.table2,
        comparison.comparison,
        tables.table1,
    )
}


def main(argv: Sequence[str] | None = None) -> int:
    """Make the requested tables and figures, and return the exit status.

    An item whose data is missing is skipped. That counts as a failure only if the user named it.
    """
    parser = _parser()
    args = parser.parse_args(argv)
    for name in set(args.items) - set(ITEMS):
        parser.error(f"there is no item {name!r}. Choose from {', '.join(sorted(ITEMS))}.")
    methods = tuple(method for method in _METHODS if method in args.methods)
    study = Study(args.output, args.extent, methods, tuple(args.dtype), tuple(args.clusters))
    status = 0
    for name in args.items or ITEMS:
        try:
            with matplotlib.rc_context(dict(plot.STYLE)):
                _say(f"{name}: wrote {' and '.join(map(str, ITEMS[name](study)))}")
        except FileNotFoundError as error:
            _say(f"{name}: skipped. {error}")
            status |= bool(args.items)
        except (ValueError, OSError) as error:
            _say(f"{name}: error: {error}")
            status = 1
        except KeyboardInterrupt:
            _say("Interrupted. Finished trials are saved, and the same command resumes.")
            return 130
    return status


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m paper_figures",
        description=__doc__,
        epilog="items:\n" + "\n".join(f"  {n:12}{ITEMS[n].__doc__}" for n in sorted(ITEMS)),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("items", nargs="*", metavar="ITEM", help="default: all, which takes hours with the data")
    add(
        "--output",
        type=Path,
        default=Path("build/paper"),
        metavar="FOLDER",
        help="the folder for results; an interrupted run resumes from it (default: %(default)s)",
    )
    extent = parser.add_mutually_exclusive_group()
    for name, text in {
        "quick": "take a small, seeded sample of the trials",
        "full": "run every method on all face trials, not on a sample",
        "saved": "tabulate and plot the saved trials and times, without measuring anything",
    }.items():
        extent.add_argument(f"--{name}", dest="extent", action="store_const", const=name, help=text)
    parser.set_defaults(extent="standard")
    spellings = {method.lower(): method for method in _METHODS}
    add(
        "--methods",
        nargs="+",
        type=lambda name: spellings.get(name.lower(), name),
        choices=_METHODS,
        default=_METHODS,
        metavar="NAME",
        help=f"the tables' columns, from {', '.join(_METHODS)}",
    )
    add(
        "--dtype",
        nargs="+",
        choices=("float64", "float32"),
        default=(),
        help="one or both (default: float32 for faces, float64 for motion)",
    )
    add(
        "--clusters",
        nargs="+",
        type=int,
        choices=(2, 3, 5, 8, 10),
        default=(),
        metavar="K",
        help="only the trials with these numbers of subjects or motions",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
