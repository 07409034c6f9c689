"""Fill the gaps in a file from a low-rank model, and print the whole table."""

import argparse
import contextlib

import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import entries, flags, input, output, precision, recovery
from arm_jax._commands.output import say
from arm_jax._core import NON_NEGATIVE, is_sparse
from arm_jax.models import fit_table, with_gaps

_ENTRIES_HINT = (
    "If each line is one entry, such as user, item and rating, pass --entries ROW,COLUMN,VALUE."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    entries.add_arguments(parser)
    group = parser.add_argument_group("output (default: CSV on standard output)")
    group.add_argument(
        "-o",
        "--output",
        type=flags.destination,
        metavar="FILE",
        help="write the filled table to .csv, .tsv, .txt or .npy",
    )
    group.add_argument("--denoise", action="store_true", help="replace the known values too")

    group = parser.add_argument_group("method")
    group.add_argument(
        "--noise",
        type=flags.number(float, NON_NEGATIVE, "a number, 0 or more, or 'auto'", auto=True),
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
        help="limits for the filled values, such as '0,100'; '0,' sets no upper limit; a negative "
        "limit needs an equals sign, as in --bounds=-1,1",
    )
    recovery.add_preset(group)
    precision.add_argument(group)


def run(args: argparse.Namespace) -> None:
    output.check_destination("--output", args.output, output.DATA_SUFFIXES, input.files(args))
    if args.entries is not None:
        entries.run(args)
        return
    if args.predict is not None or args.raw_ids:
        flag = "--raw-ids" if args.predict is None else "--predict"
        raise ValueError(f"{flag} needs --entries ROW,COLUMN,VALUE, to read FILE as entries.")
    if args.smooth and args.preset:
        raise ValueError("--preset does not apply together with --smooth. Leave one of them out.")
    data, layout = _read(args)
    X, gaps = data.X.copy(), np.isnan(data.X)
    # A folder of images also has three axes, but counts as a table with an image in each row. It
    # is recognised by `layout.aside`, the columns that are not features, which holds file names.
    is_tensor = sum(size > 1 for size in layout.shape) > 2 and not (args.samples or layout.aside)
    is_table = not (is_tensor or args.smooth)
    if is_table:
        recovery.refuse_empty_lines(data, layout)
    if not gaps.any() and not args.denoise:
        say(f"No value is missing, so the table stays as it is. {_ENTRIES_HINT}")
    else:
        with precision.chosen_for(args, X) as M:
            fitted = (
                _fit_table(args, M, layout) if is_table else _fit_array(args, M, layout, is_tensor)
            )
        replaced = gaps | args.denoise
        # Convert float32 to float64 through text. Otherwise 0.1 would print as 0.10000000149.
        values = fitted[replaced].astype(str).astype(X.dtype)
        X[replaced] = values.clip(*args.bounds) if args.bounds else values
    output.write_matrix(args.output, X, layout)


def _read(args: argparse.Namespace) -> tuple[datasets.Samples, datasets.Layout]:
    """Read the input with NaN in its gaps. Suggest --entries if it may list one entry a line."""
    try:
        data, layout = input.read(
            args, missing=True, sparse=True, sparse_with_nan=True, tensor=True
        )
    except ValueError as error:
        is_about_cells = ", line " in str(error) or "no features left" in str(error)
        raise ValueError(f"{error} {_ENTRIES_HINT}" if is_about_cells else str(error)) from error
    if is_sparse(data.X):
        say("The matrix is sparse, so the entries that it does not store are its gaps.")
        return data._replace(X=with_gaps(data.X, str(args.file))), layout
    if datasets.looks_like_entries(data, layout):
        message = f"{args.file} looks like a list of entries. {_ENTRIES_HINT}"
        if not (np.isnan(data.X).any() or args.denoise):
            raise ValueError(message)
        say(message)
    return data, layout


def _fit_table(args: argparse.Namespace, X: np.ndarray, layout: datasets.Layout) -> np.ndarray:
    """Return fitted values for all of X, whose features may each have their own units."""
    model, result = fit_table(X.T, noise=args.noise, preset=args.preset)
    recovery.report(result, f"Noise level {model.noise_level(result):.3g}.")
    model.warn_of_outliers(X.T, layout.feature_headings or range(len(X)))
    return _rounded(model.expected(X.T).T, model.scale[:, None], result.matrix.dtype)


def _fit_array(
    args: argparse.Namespace, X: np.ndarray, layout: datasets.Layout, is_tensor: bool
) -> np.ndarray:
    """Return fitted values for all of X, treated as one array whose entries share their units.

    The array gets the axes that it has in the file, since --smooth refers to those.
    """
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
    """Round X to the `dtype` of the computation, so that no meaningless digits are written.

    X is left alone if rounding would be noticeable against a feature's spread `scale`, as it is
    for a feature with a large offset, such as a timestamp.
    """
    with np.errstate(over="ignore"):
        short = X.astype(dtype)
    return short if (abs(short - X) <= 1e-4 * scale).all() else X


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
