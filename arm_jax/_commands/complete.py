"""Fill the gaps in a file from a low-rank model, and print the whole table."""

import argparse

import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import entries, input, precision, recovery
from arm_jax._commands.output import say
from arm_jax._core import is_sparse
from arm_jax.models import fit_table, with_gaps

_ENTRIES = (
    "If each line is one entry, such as user, item and rating, pass --entries ROW,COLUMN,VALUE."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    entries.add_arguments(parser)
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
    recovery.check_destinations(args, "output")
    if args.entries is not None:
        entries.run(args)
        return
    if args.predict is not None:
        raise ValueError("--predict needs --entries ROW,COLUMN,VALUE, to read FILE as entries.")
    data, layout = _read(args)
    X, gaps = data.X.copy(), np.isnan(data.X)
    is_tensor = sum(side > 1 for side in layout.shape) > 2 and not (args.samples or layout.aside)
    if not is_tensor:
        recovery.refuse_empty_lines(data, layout)
    if not gaps.any() and not args.denoise:
        say(f"No value is missing, so the table stays as it is. {_ENTRIES}")
    else:
        with precision.suited(args, X) as M:
            fitted = _as_tensor(args, M, layout) if is_tensor else _as_table(args, M)
        # By way of text, so that no digits show that were never computed.
        replaced = gaps | args.denoise
        X[replaced] = fitted[replaced].astype(str).astype(X.dtype)
    recovery.write(args.output, X, layout)


def _read(args: argparse.Namespace) -> tuple[datasets.Samples, datasets.Layout]:
    try:
        data, layout = input.read(args, missing=True, sparse=True, tensor=True)
    except ValueError as error:
        is_table = ", line " in str(error) or "no features left" in str(error)
        raise ValueError(f"{error} {_ENTRIES}" if is_table else str(error)) from error
    if is_sparse(data.X):
        say("The matrix is sparse, so the entries that it does not store are its gaps.")
        return data._replace(X=with_gaps(data.X, str(args.file))), layout
    if datasets.looks_like_entries(data, layout):
        message = f"{args.file} looks like a list of entries. {_ENTRIES}"
        if not (np.isnan(data.X).any() or args.denoise):
            raise ValueError(message)
        say(message)
    return data, layout


def _as_table(args: argparse.Namespace, X: np.ndarray) -> np.ndarray:
    model, result = fit_table(X.T, noise=args.noise, preset=args.preset)
    recovery.report(result, f"Noise level {model.noise_level(result):.3g}.")
    return _rounded(model.expected(X.T).T, model.scale[:, None], result.matrix.dtype)


def _as_tensor(args: argparse.Namespace, X: np.ndarray, layout: datasets.Layout) -> np.ndarray:
    by_rows = layout.samples == "rows"
    T = (X.T if by_rows else X).reshape(layout.shape).squeeze()
    result = aj.complete_tensor(T, noise=0.0 if args.noise == "auto" else args.noise)
    recovery.report(result, f"The unfoldings have ranks {result.ranks.tolist()}.")
    low_rank = np.asarray(result.low_rank)
    return low_rank.reshape(X.T.shape).T if by_rows else low_rank.reshape(X.shape)


def _rounded(X: np.ndarray, scale: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In the precision of the run, unless an offset would then use up the digits."""
    with np.errstate(over="ignore"):
        short = X.astype(dtype)
    return short if (abs(short - X) <= 1e-4 * scale).all() else X


def _noise(text: str) -> float | str:
    return text if text == "auto" else recovery.level(text)
