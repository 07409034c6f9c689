"""What the commands read: the input file and the flags that describe it."""

import argparse
import re
from pathlib import Path
from typing import Any

from arm_jax import datasets
from arm_jax._commands import flags
from arm_jax._commands.output import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=flags.path,
        metavar="FILE",
        help="CSV, TSV, XLSX, Parquet, NPY, NPZ, MAT, HDF5, Matrix Market or LIBSVM, compressed or "
        "not; - for standard input; or a folder of images",
    )
    add = parser.add_argument_group("input (default: inferred)").add_argument
    add("--labels", metavar="NAME", help="true labels to score against: column, variable or file")
    add("--samples", choices=["rows", "columns"], help="whether samples are rows or columns")
    add("--variable", metavar="NAME", help="the matrix or sheet: fea, obj.X, 'X{2}', train/X")
    columns: dict[str, Any] = {"action": "append", "default": [], "metavar": "COLUMN"}
    add("--ignore", **columns, help="leave out a column, by heading or position; repeatable")
    add("--keep", **columns, help="use a column that looks like an index or labels; repeatable")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has a header")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a table's encoding, such as cp1251")
    add("--image-size", type=_size, metavar="WxH", help="resize images, as in 42x48")


def read(args: argparse.Namespace, **options: bool) -> tuple[datasets.Samples, datasets.Layout]:
    """Read the input file, and print the notes on what was assumed about it."""
    data, layout = datasets.read_file(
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
        **options,
    )
    say("\n".join(data.notes))
    return data, layout


def files(args: argparse.Namespace) -> list[Path]:
    """List every file that the command reads, so that no output overwrites one."""
    names = [str(name) for name in (args.file, args.labels, getattr(args, "predict", None)) if name]
    paths = [flags.path("/dev/stdin" if name == "-" else name) for name in names]
    paths += [file for path in paths if path.is_dir() for file in path.rglob("*")]
    return [path for path in paths if path.exists()]


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d{0,3})[xX]([1-9]\d{0,3})", text)):
        raise argparse.ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 42x48, got {text!r}")
    return int(match[1]), int(match[2])
