"""Download benchmarks and verify them."""

import argparse

from arm_jax import datasets
from arm_jax._commands.output import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="hopkins155, yaleb, kinetic (default: the first two)",
    )
    parser.add_argument("--to", metavar="FOLDER", help="where to put them (default: your cache)")
    parser.add_argument(
        "--mirror", metavar="URL", help="download from a web server that serves such a folder"
    )


def run(args: argparse.Namespace) -> None:
    folder = datasets.fetch(*args.names, path=args.to, mirror=args.mirror)
    say("All checksums match. Please cite the authors above when you use their data.")
    if args.to is not None:
        say(f"For the loaders to find this folder, set ARM_JAX_DATA={folder.resolve()}")
    print(folder)
