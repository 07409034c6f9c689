"""Cluster the samples in a file, and print one label per line."""

import argparse
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import output
from arm_jax._commands.output import say

_DRAWN_SAMPLES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, NPY, NPZ, MAT, or a folder of images")
    add("-k", "--clusters", type=_count, metavar="K", help="how many (default: estimated)")

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the labels to .txt or .npy, or with names and outlier scores to .csv or .tsv",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the affinity to .png, .pdf or .svg")

    add = parser.add_argument_group("method (default: chosen from the data)").add_argument
    add("--preset", choices=["motion", "faces"], help="the paper's parameters")
    add("--lam", type=_lam, help="the weight of the error term, or 'auto'")
    add("--loss", choices=["l21", "l1", "fro"], help="the norm of the error term")
    add("--seed", type=_seed, default=0, help="for the random choices (default: 0)")
    add("--float64", action="store_true", help="compute in double precision")

    add = parser.add_argument_group("input (default: inferred)").add_argument
    add("--labels", metavar="NAME", help="true labels to score against: column, variable or file")
    add("--samples", choices=["rows", "columns"], help="where the samples are")
    add("--variable", metavar="NAME", help="the matrix in a MAT or NPZ file: fea, obj.X, 'X{2}'")
    columns: dict[str, Any] = {"action": "append", "default": [], "metavar": "COLUMN"}
    add("--ignore", **columns, help="leave out a column, by heading or position; repeatable")
    add("--keep", **columns, help="use a column that looks like an index or labels; repeatable")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has a header")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a table's encoding, such as cp1251")
    add("--image-size", type=_size, metavar="WxH", help="resize images, as in 42x48")


def run(args: argparse.Namespace) -> None:
    _check_destinations(args)
    data = datasets.load_file(
        args.file,
        variable=args.variable,
        labels=args.labels,
        samples=args.samples,
        ignore=args.ignore,
        keep=args.keep,
        header=args.header,
        delimiter=args.delimiter,
        decimal=args.decimal,
        encoding=args.encoding,
        image_size=args.image_size,
    )
    say("\n".join(data.notes))
    _check_data(args, data.X)
    given = {name: getattr(args, name) for name in ("preset", "lam", "loss")}
    settings = {name: value for name, value in given.items() if value is not None}
    with jax.enable_x64(args.float64):
        result = aj.cluster(data.X, args.clusters, key=jax.random.key(args.seed), **settings)
        _report(args, data, result)


def _check_destinations(args: argparse.Namespace) -> None:
    inputs = [Path(name) for name in (args.file, args.labels) if name and Path(name).exists()]
    for option, path, suffixes in [
        ("--output", args.output, output.LABEL_SUFFIXES),
        ("--plot", args.plot, output.PICTURE_SUFFIXES),
    ]:
        if path is None:
            continue
        if path.is_file() and any(map(path.samefile, inputs)):
            raise ValueError(f"{option} {path} would overwrite the input. Choose another name.")
        output.check_destination(option, path, suffixes)
    if args.plot is not None and args.plot.resolve().is_relative_to(args.file.resolve()):
        raise ValueError(f"--plot {args.plot} would become one of the samples. Put it elsewhere.")


def _check_data(args: argparse.Namespace, X: np.ndarray) -> None:
    if args.clusters is not None and args.clusters > X.shape[1]:
        raise ValueError(
            f"-k {args.clusters} asks for more clusters than the {X.shape[1]} samples. Lower it, "
            f"or pass --samples if the samples are the other way round."
        )
    if args.plot is not None and X.shape[1] > _DRAWN_SAMPLES:
        raise ValueError(
            f"--plot draws every pair of samples, for at most {_DRAWN_SAMPLES:,}, and there are "
            f"{X.shape[1]:,}. Drop --plot, or cluster a part of the data to look at it."
        )
    largest, single = max(X.max(), -X.min()), np.finfo(np.float32)
    if not args.float64 and largest and not float(single.tiny) < largest < float(single.max):
        raise ValueError(f"Values of size {largest:.3g} do not fit in float32. Pass --float64.")


def _report(args: argparse.Namespace, data: datasets.Samples, result: Any) -> None:
    labels = np.asarray(result.labels)
    say(str(result))
    if data.labels is not None:
        error = float(aj.clustering_error(data.labels, labels))
        say(f"Clustering error against the true labels: {100 * error:.2f} %")
    if args.output is None:
        print(output.one_per_line(labels), end="", flush=True)
    else:
        output.write_labels(args.output, labels, data.names, np.asarray(result.outlier_scores))
        say(f"Wrote {args.output}.")
    if args.plot is not None:
        _draw(args.plot, result)
        say(f"Wrote {args.plot}.")


def _draw(path: Path, result: Any) -> None:
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    from arm_jax import plot

    figure = Figure(figsize=(6, 5.4), layout="constrained")
    ax = plot.affinity(result.affinity, result.labels, ax=figure.subplots())
    ax.set_title("Affinity between samples, ordered by cluster")
    output.save_picture(path, figure)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, got {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"expected a whole number below 2^31, got {text!r}")
    return int(text)


def _lam(text: str) -> float | str:
    try:
        if text == "auto" or 0 < float(text) < np.inf:
            return text if text == "auto" else float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive number or 'auto', got {text!r}")


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d{0,3})[xX]([1-9]\d{0,3})", text)):
        raise argparse.ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 42x48, got {text!r}")
    return int(match[1]), int(match[2])
