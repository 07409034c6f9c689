"""Split the data in a file into a low-rank part and gross errors, and print the first."""

import argparse
from pathlib import Path

import numpy as np

import arm_jax as aj
from arm_jax._commands import input, output, precision, recovery


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    group = parser.add_argument_group("output (default: the low-rank part on standard output)")
    recovery.add_output(group, "-o", "--output", what="the low-rank part")
    recovery.add_output(group, "--sparse", what="the gross errors", type=output.path_of)

    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--lam", type=recovery.level, help="the weight of the errors; less finds more of them")
    add("--loss", choices=["l1", "l21"], default="l1", help="for corrupted entries, or samples")
    add("--noise", type=recovery.level, default=0.0, help="the deviation of small errors")
    recovery.add_preset(group)
    precision.add_argument(group)


def run(args: argparse.Namespace) -> None:
    if args.sparse == Path("-"):
        raise ValueError("--sparse needs a file's name. For standard output, pass /dev/stdout.")
    _refuse_one_file_for_both(args.output, args.sparse)
    recovery.check_destinations(args, "output", "sparse")
    data, layout = input.read(args, missing=True)
    recovery.refuse_empty_lines(data, layout)
    with precision.suited(args, data.X) as M:
        # A preset has its own loss for corrupted entries.
        loss = {} if args.loss == "l1" else {"loss": args.loss}
        parts = aj.robust_pca(M, args.lam, **loss, noise=args.noise, preset=args.preset)
    share = np.count_nonzero(np.asarray(parts.sparse)) / data.X.size
    details = f"With lam {float(parts.lam):.3g}, {100 * share:.1f} % of the values hold an error."
    recovery.report(parts, details)
    if args.sparse is not None:  # First, in case whoever reads standard output stops early.
        recovery.write(args.sparse, parts.sparse, layout)
        # A disk that ignores case shows only now that two new names are one.
        _refuse_one_file_for_both(args.output, args.sparse)
    recovery.write(args.output, parts.low_rank, layout)


def _refuse_one_file_for_both(first: Path | None, second: Path | None) -> None:
    if first is None or second is None:
        return
    linked = first.is_file() and second.is_file() and first.samefile(second)
    if linked or first.resolve() == second.resolve():
        raise ValueError(f"--output and --sparse both name {second}. Choose two files.")
