"""Fill the gaps in a file from a low-rank model, and print the whole table."""

import argparse

import numpy as np

import arm_jax as aj
from arm_jax._commands import input, precision, recovery
from arm_jax._commands.output import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    group = parser.add_argument_group("output (default: CSV on standard output)")
    recovery.add_output(group, "-o", "--output", what="the filled table")
    group.add_argument("--denoise", action="store_true", help="replace the known values too")

    group = parser.add_argument_group("method")
    group.add_argument(
        "--noise",
        type=_noise,
        default="auto",
        help="the standard deviation of the known values' errors (default: auto)",
    )
    recovery.add_preset(group)
    precision.add_argument(group)


def run(args: argparse.Namespace) -> None:
    data, layout = recovery.read(args, "output")
    X, gaps = data.X.copy(), np.isnan(data.X)
    if not gaps.any() and not args.denoise:
        say("No value is missing, so the table stays as it is.")
    else:
        with precision.suited(args, X) as M:
            result = aj.complete(M, noise=args.noise, preset=args.preset)
        recovery.report(result, f"Noise level {float(result.noise):.3g}.")
        if args.denoise:
            X = np.asarray(result.matrix)
        else:
            # By way of text, so that a wider type does not show digits that were never computed.
            X[gaps] = np.asarray(result.matrix)[gaps].astype(str).astype(X.dtype)
    recovery.write(args.output, X, layout)


def _noise(text: str) -> float | str:
    return text if text == "auto" else recovery.level(text)
