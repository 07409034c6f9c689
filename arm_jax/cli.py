"""The `arm-jax` command. Results go to standard output, everything else to standard error."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

import jax

from arm_jax import __version__
from arm_jax._commands import cluster, complete, demo, fetch, separate
from arm_jax._commands.output import say
from arm_jax._core import quiet_compilation_cache

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        # If the console's encoding lacks a character, such as λ on Windows, print an escape code.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    args = parser.parse_args(argv)
    if argv is None:
        # Without `argv` this is the whole program, not a call from someone else's, so it may tune
        # the garbage collector. Rescanning JAX's many objects takes a tenth of a short run.
        gc.freeze()
    if args.command is None:
        parser.print_help()
        return 0
    try:
        uncached = args.no_cache or os.environ.get("ARM_JAX_NO_CACHE", "0") not in ("", "0")
        with warnings.catch_warnings(), nullcontext() if uncached else quiet_compilation_cache():
            warnings.showwarning = _show_warning
            args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("arm-jax: interrupted.")
        return 130
    except BrokenPipeError:
        # The reader closed the pipe, as in `arm-jax ... | head`. Send the rest to /dev/null, or
        # Python would flush standard output at exit and print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        say(f"arm-jax: error: not enough memory. {error}")
        return 1
    except (ValueError, OSError) as error:
        say(f"arm-jax: error: {error}")
        return 1
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line, without the place in the source that raised it."""
    say(f"Warning: {message}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="arm-jax", description="Subspace clustering by Arctangent Rank Minimization."
    )
    parser.add_argument("--version", action="version", version=f"arm-jax {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")
    for module in (cluster, separate, complete, demo, fetch):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor store compiled programs"
        )
        command.set_defaults(run=module.run)
    return parser
