"""Cluster the samples in a file, and print one label per line."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import flags, input, output, precision
from arm_jax._commands.output import say
from arm_jax._core import POSITIVE, Range
from arm_jax.clustering import label_scores

_MAX_PLOTTED_SAMPLES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input.add_arguments(parser)
    parser.add_argument(
        "-k",
        "--clusters",
        type=flags.number(int, POSITIVE, "a whole number, 1 or more"),
        metavar="K",
        help="the number of clusters (default: estimated)",
    )

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=flags.destination,
        metavar="FILE",
        help="write the labels to .txt or .npy, or with names and outlier scores to .csv or .tsv",
    )
    add(
        "--plot",
        type=flags.path,
        metavar="FILE",
        help="draw the affinity to .png, .pdf, .svg or .jpg",
    )

    method = parser.add_argument_group("method (default: chosen from the data)")
    add = method.add_argument
    add("--preset", choices=["motion", "faces"], help="the paper's parameters")
    add(
        "--lam",
        type=flags.number(float, POSITIVE, "a positive number or 'auto'", auto=True),
        help="the weight of the error term, or 'auto'",
    )
    add("--loss", choices=["l21", "l1", "fro"], help="the norm of the error term")
    add(
        "--wider-search",
        action=argparse.BooleanOptionalAction,
        help="also try affinities made from an SVD of the data, without ARM (default: yes, "
        "unless --loss is given)",
    )
    add("--missing", action="store_true", help="take empty cells and NaN as gaps, and fill them")
    add(
        "--seed",
        type=flags.number(int, Range(0, 2**31 - 1, closed=True), "a whole number below 2^31"),
        default=0,
        help="the seed of the random choices (default: 0)",
    )
    precision.add_argument(method)


def run(args: argparse.Namespace) -> None:
    _check_destinations(args)
    data, _ = input.read(args, missing=args.missing, sparse=not args.missing)
    _check_data(args, data.X)
    given = {name: getattr(args, name) for name in ("preset", "lam", "loss", "wider_search")}
    given["observed"] = ~np.isnan(data.X) if args.missing else None
    settings = {name: value for name, value in given.items() if value is not None}
    with precision.chosen_for(args, data.X) as X:
        result = aj.cluster(X, args.clusters, key=jax.random.key(args.seed), **settings)
        _report(args, data, result)


def _check_destinations(args: argparse.Namespace) -> None:
    inputs = input.files(args)
    output.check_destination("--output", args.output, output.DATA_SUFFIXES, inputs)
    output.check_destination("--plot", args.plot, output.PICTURE_SUFFIXES, inputs)
    # A picture inside a folder of images would be read as a sample by the next run.
    if (
        args.plot
        and args.file.is_dir()
        and any(map(args.file.samefile, args.plot.resolve().parents))
    ):
        raise ValueError(f"--plot {args.plot} would become one of the samples. Put it elsewhere.")


def _check_data(args: argparse.Namespace, X: np.ndarray) -> None:
    if args.clusters is not None and args.clusters > X.shape[1]:
        raise ValueError(
            f"-k {args.clusters} asks for more clusters than the {X.shape[1]} samples. Lower it, "
            f"or pass --samples if the samples are the other way round."
        )
    if args.plot is not None and X.shape[1] > _MAX_PLOTTED_SAMPLES:
        raise ValueError(
            f"--plot draws every pair of samples, for at most {_MAX_PLOTTED_SAMPLES:,}, and "
            f"there are {X.shape[1]:,}. Drop --plot, or cluster a part of the data to look at it."
        )


def _report(args: argparse.Namespace, data: datasets.Samples, result: Any) -> None:
    labels = np.asarray(result.labels)
    say(str(result))
    if data.labels is not None:
        scores = label_scores(data.labels, labels)
        say(f"Clustering error against the true labels: {100 * scores['error']:.2f} %")
        say(f"NMI {scores['nmi']:.3f}, ARI {scores['ari']:.3f}")
    output.write_labels(args.output, labels, data.names, np.asarray(result.outlier_scores))
    if args.plot is not None:
        _draw(args.plot, result)


def _draw(path: Path, result: Any) -> None:
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    from arm_jax import plot

    figure = Figure(figsize=(6, 5.4), layout="constrained")
    ax = plot.affinity(result.affinity, result.labels, ax=figure.subplots())
    ax.set_title("Affinity between samples, ordered by cluster")
    with output.writing(path) as file:
        figure.savefig(str(file), dpi=150)
