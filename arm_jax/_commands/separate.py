"""Split the data in a file into a low-rank part and gross errors, and print the low-rank part."""

import argparse
from pathlib import Path

import numpy as np

import arm_jax as aj
from arm_jax._commands import flags, input, output, precision, recovery
from arm_jax._core import NON_NEGATIVE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    group = parser.add_argument_group(
        "output (default: the low-rank part on standard output)",
        "FILE may end in .csv, .tsv, .txt or .npy.",
    )
    group.add_argument(
        "-o", "--output", type=flags.destination, metavar="FILE", help="write the low-rank part"
    )
    group.add_argument("--sparse", type=flags.path, metavar="FILE", help="write the gross errors")

    group = parser.add_argument_group("method")
    add = group.add_argument
    level = flags.number(float, NON_NEGATIVE, "a number, 0 or more")
    add("--lam", type=level, help="the weight of the error term; a smaller one finds more errors")
    add(
        "--loss",
        choices=["l1", "l21"],
        default="l1",
        help="l1 if single entries are corrupted (the default), l21 if whole samples are",
    )
    add("--noise", type=level, default=0.0, help="the standard deviation of noise in all entries")
    recovery.add_preset(group)
    precision.add_argument(group)


def run(args: argparse.Namespace) -> None:
    if args.sparse == Path("-"):
        raise ValueError("--sparse needs a file's name. For standard output, pass /dev/stdout.")
    _refuse_one_file_for_both(args.output, args.sparse)
    for option, path in {"--output": args.output, "--sparse": args.sparse}.items():
        output.check_destination(option, path, output.DATA_SUFFIXES, input.files(args))
    data, layout = input.read(args, missing=True)
    recovery.refuse_empty_lines(data, layout)
    with precision.chosen_for(args, data.X) as M:
        # The default loss, l1, is not passed on, because it would override a preset's own loss.
        loss = {} if args.loss == "l1" else {"loss": args.loss}
        parts = aj.robust_pca(M, args.lam, **loss, noise=args.noise, preset=args.preset)
    share = np.count_nonzero(np.asarray(parts.sparse)) / data.X.size
    details = f"With lam {float(parts.lam):.3g}, {100 * share:.1f} % of the values hold an error."
    recovery.report(parts, details)
    # The file of gross errors is written first, because the command ends if a reader of standard
    # output, such as `head`, closes the pipe.
    if args.sparse is not None:
        output.write_matrix(args.sparse, parts.sparse, layout)
        # Check again. If the file system ignores case, A.csv and a.csv are the same file, but that
        # can be detected only now that the file exists.
        _refuse_one_file_for_both(args.output, args.sparse)
    output.write_matrix(args.output, parts.low_rank, layout)


def _refuse_one_file_for_both(first: Path | None, second: Path | None) -> None:
    if first is None or second is None:
        return
    linked = first.is_file() and second.is_file() and first.samefile(second)
    if linked or first.resolve() == second.resolve():
        raise ValueError(f"--output and --sparse both name {second}. Choose two files.")
