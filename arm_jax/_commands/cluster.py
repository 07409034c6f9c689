"""Cluster the samples in a file, and print one label per line."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import input, output, precision
from arm_jax._commands.output import say
from arm_jax.clustering import label_scores

_DRAWN_SAMPLES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    add = parser.add_argument
    add("-k", "--clusters", type=_count, metavar="K", help="how many (default: estimated)")

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=output.destination,
        metavar="FILE",
        help="write the labels to .txt or .npy, or with names and outlier scores to .csv or .tsv",
    )
    add(
        "--plot",
        type=output.path_of,
        metavar="FILE",
        help="draw the affinity to .png, .pdf, .svg or .jpg",
    )

    method = parser.add_argument_group("method (default: chosen from the data)")
    add = method.add_argument
    add("--preset", choices=["motion", "faces"], help="the paper's parameters")
    add("--lam", type=_lam, help="the weight of the error term, or 'auto'")
    add("--loss", choices=["l21", "l1", "fro"], help="the norm of the error term")
    add(
        "--wider-search",
        action=argparse.BooleanOptionalAction,
        help="let graphs from plain SVDs join the choice (default: unless --loss is given)",
    )
    add("--missing", action="store_true", help="take empty cells and NaN as gaps, and fill them")
    add("--seed", type=_seed, default=0, help="for the random choices (default: 0)")
    precision.add_argument(method)


def run(args: argparse.Namespace) -> None:
    _check_destinations(args)
    data, _ = input.read(args, missing=args.missing, sparse=not args.missing)
    _check_data(args, data.X)
    given = {name: getattr(args, name) for name in ("preset", "lam", "loss", "wider_search")}
    given["observed"] = ~np.isnan(data.X) if args.missing else None
    settings = {name: value for name, value in given.items() if value is not None}
    with precision.suited(args, data.X) as X:
        result = aj.cluster(X, args.clusters, key=jax.random.key(args.seed), **settings)
        _report(args, data, result)


def _check_destinations(args: argparse.Namespace) -> None:
    inputs = input.files(args)
    output.check_destination("--output", args.output, output.LABEL_SUFFIXES, inputs)
    output.check_destination("--plot", args.plot, output.PICTURE_SUFFIXES, inputs)
    folders = [] if args.plot is None else args.plot.resolve().parents
    if args.file.is_dir() and any(map(args.file.samefile, folders)):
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


def _report(args: argparse.Namespace, data: datasets.Samples, result: Any) -> None:
    labels = np.asarray(result.labels)
    say(str(result))
    if data.labels is not None:
        scores = label_scores(data.labels, labels)
        say(f"Clustering error against the true labels: {100 * scores['error']:.2f} %")
        say(f"NMI {scores['nmi']:.3f}, ARI {scores['ari']:.3f}")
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
