"""`complete --entries`: from a table of entries to predictions for pairs of ids."""

import argparse
from typing import Any

import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import output, precision, recovery
from arm_jax._commands.output import say
from arm_jax._commands.table import guarded, write_table

_TEXT_OPTIONS = "delimiter", "encoding"
_NOT_FOR_ENTRIES = (
    *("labels", "samples", "ignore", "keep", "image_size"),
    *("denoise", "preset", "smooth", "bounds"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a table that lists entries, such as ratings").add_argument
    add(
        "--entries",
        type=_three_names,
        metavar="ROW,COLUMN,VALUE",
        help="the columns of the two ids and of the value, by heading or position",
    )
    add("--predict", type=output.path_of, metavar="PAIRS", help="a table of the pairs to predict")
    add(
        "--raw-ids",
        action="store_true",
        help="write the ids as PAIRS spells them, for a program and not for a spreadsheet",
    )


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    _check_flags(args)
    options = {name: getattr(args, name) for name in ("variable", "header", "decimal")}
    text = {name: getattr(args, name) for name in _TEXT_OPTIONS}
    known = datasets.read_entries(args.file, args.entries, **options, **text)
    for note in known.notes:
        say(note)
    count, asked = len(known.values), [np.zeros(0, object)] * 2
    if args.predict is not None:
        same_kind = args.predict.suffix == args.file.suffix
        asked, spelt = datasets.read_pairs(args.predict, known, **text if same_kind else {})
        asked = list(map(_without_guards, asked, known.ids))
    # New ids are numbered last, and become rows and columns without entries.
    rows, cols = (pd.factorize(np.r_[a, b])[0] for a, b in zip(known.ids, asked, strict=True))
    m, n = rows[:count].max() + 1, cols[:count].max() + 1
    say(f"Read {args.file}: {count} entries, in {m} rows and {n} columns.")
    is_new = ((rows >= m) | (cols >= n))[count:]
    if args.predict is not None and is_new.all():
        raise ValueError(
            f"No pair in {args.predict} has two ids that occur in {args.file}. It begins with "
            f"{[ids[0] for ids in asked]}, and the entries with {[ids[0] for ids in known.ids]}. "
            "Check the order of its columns, and how its ids are spelt."
        )
    with precision.suited(args, known.values) as values:
        shape = rows.max() + 1, cols.max() + 1
        model = aj.factorize((values, (rows[:count], cols[:count])), shape=shape)
        found = np.asarray(model.predict(rows[count:], cols[count:]))
    errors = f"{model.held_out_error:.4g}; with the offsets alone, {model.offsets_error:.4g}"
    recovery.report(model, f"Held-out error (RMSE) {errors}.")
    if args.predict is None:
        say("For predictions, pass --predict and a table of pairs.")
        return
    if new := is_new.sum():
        say(f"{new} of the pairs have an id without entries, and are predicted by the offsets.")
    columns: list[Any] = [*(ids.tolist() for ids in (spelt if args.raw_ids else asked)), found]
    write_table(args.output, columns, known.headings, raw=args.raw_ids)
    if args.output is not None:
        say(f"Wrote {args.output}.")


def _without_guards(asked: np.ndarray, known: np.ndarray) -> np.ndarray:
    """An earlier output has apostrophes that the known ids lack, or the other way round."""
    ids = dict.fromkeys(known)
    by_guarded = {guarded(x): x for x in ids}
    return np.array([x if x in ids else by_guarded.get(guarded(x), x) for x in asked], object)


def _check_flags(args: argparse.Namespace) -> None:
    given = [name for name in _NOT_FOR_ENTRIES if getattr(args, name)]
    for name in given + ["noise"] * (args.noise != "auto"):
        raise ValueError(f"--{name.replace('_', '-')} does not apply to --entries. Leave it out.")
    if args.output is not None and args.predict is None:
        raise ValueError("--output takes the predictions, so it needs --predict PAIRS.")
    if args.output is not None and args.output.suffix.lower() == ".npy":
        raise ValueError(f"--output {args.output} cannot hold ids. Name a .csv or .tsv file.")


def _three_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if len(names) != 3 or not all(names):
        raise argparse.ArgumentTypeError(
            f"expected three columns, as in user,item,rating or 1,2,3, got {text!r}"
        )
    return names
