"""Fill the gaps in a file from a low-rank model, and print the whole table."""

import argparse
import contextlib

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
    group.add_argument(
        "--smooth",
        type=_axes,
        metavar="AXES",
        help="the axes along which values change slowly: 0 is down a table, 1 across, 0,1 both",
    )
    group.add_argument(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="limits for the filled values, such as 0,100, or 0, for none above; write a negative "
        "one as --bounds=-1,1",
    )
    recovery.add_preset(group)
    precision.add_argument(group)


def run(args: argparse.Namespace) -> None:
    recovery.check_destinations(args, "output")
    if args.entries is not None:
        entries.run(args)
        return
    if args.predict is not None or args.raw_ids:
        flag = "--raw-ids" if args.predict is None else "--predict"
        raise ValueError(f"{flag} needs --entries ROW,COLUMN,VALUE, to read FILE as entries.")
    data, layout = _read(args)
    X, gaps = data.X.copy(), np.isnan(data.X)
    is_tensor = sum(side > 1 for side in layout.shape) > 2 and not (args.samples or layout.aside)
    if args.smooth and args.preset:
        raise ValueError("--preset does not apply to --smooth, which has its own schedule.")
    if not (is_tensor or args.smooth):
        recovery.refuse_empty_lines(data, layout)
    if not gaps.any() and not args.denoise:
        say(f"No value is missing, so the table stays as it is. {_ENTRIES}")
    else:
        with precision.suited(args, X) as M:
            is_array = is_tensor or args.smooth
            fitted = (
                _as_array(args, M, layout, is_tensor) if is_array else _as_table(args, M, layout)
            )
        # By way of text, so that no digits show that were never computed.
        replaced = gaps | args.denoise
        values = fitted[replaced].astype(str).astype(X.dtype)
        X[replaced] = values.clip(*args.bounds) if args.bounds else values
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


def _as_table(args: argparse.Namespace, X: np.ndarray, layout: datasets.Layout) -> np.ndarray:
    model, result = fit_table(X.T, noise=args.noise, preset=args.preset)
    recovery.report(result, f"Noise level {model.noise_level(result):.3g}.")
    model.warn_of_wild(X.T, layout.feature_headings or range(len(X)))
    return _rounded(model.expected(X.T).T, model.scale[:, None], result.matrix.dtype)


def _as_array(
    args: argparse.Namespace, X: np.ndarray, layout: datasets.Layout, is_tensor: bool
) -> np.ndarray:
    """Fill the values as one array in common units, with its axes in the order of the file."""
    by_rows, noise = layout.samples == "rows", 0.0 if args.noise == "auto" else args.noise
    table = X.T if by_rows else X
    T = table.reshape(layout.shape) if is_tensor else table
    if args.smooth:
        found = aj.recover(T, smooth=args.smooth, bounds=args.bounds, noise=noise)
        recovery.report(found, f"Sharpness {found.sharpness:g}.")
        filled = np.reshape(found.x, table.shape)
    else:
        result = aj.complete_tensor(T.squeeze(), noise=noise)
        recovery.report(result, f"The unfoldings have ranks {result.ranks.tolist()}.")
        filled = np.reshape(result.low_rank, table.shape)
    return np.asarray(filled.T if by_rows else filled)


def _rounded(X: np.ndarray, scale: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In the precision of the run, unless an offset would then use up the digits."""
    with np.errstate(over="ignore"):
        short = X.astype(dtype)
    return short if (abs(short - X) <= 1e-4 * scale).all() else X


def _noise(text: str) -> float | str:
    return text if text == "auto" else recovery.level(text)


def _axes(text: str) -> list[int]:
    with contextlib.suppress(ValueError):
        return [int(axis) for axis in text.split(",")]
    raise argparse.ArgumentTypeError(f"expected axes counted from 0, such as 0,1, got {text!r}")


def _bounds(text: str) -> tuple[float, float]:
    with contextlib.suppress(ValueError):
        first, second = (part.strip().lower().replace("none", "") for part in text.split(","))
        low, high = float(first or "-inf"), float(second or "inf")
        if low < high:
            return low, high
    raise argparse.ArgumentTypeError(
        f"expected LOW,HIGH with LOW below HIGH, where either may be left out, got {text!r}"
    )
