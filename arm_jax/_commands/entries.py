"""`arm-jax complete --entries`: fit a list of entries, such as ratings, and predict others."""

import argparse

import numpy as np

import arm_jax as aj
from arm_jax import datasets
from arm_jax._commands import flags, output, precision, recovery
from arm_jax._commands.output import say
from arm_jax._commands.table import protect, write_table

# The flags of `complete` that have no meaning together with --entries.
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
    add("--predict", type=flags.path, metavar="PAIRS", help="a table of the pairs to predict")
    add(
        "--raw-ids",
        action="store_true",
        help="write the ids exactly as in PAIRS, without the apostrophes that protect ids such as "
        "007 from a spreadsheet",
    )


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    _check_flags(args)
    options = {name: getattr(args, name) for name in ("variable", "header", "decimal")}
    text = {name: getattr(args, name) for name in ("delimiter", "encoding")}
    known = datasets.read_entries(args.file, args.entries, **options, **text)
    for note in known.notes:
        say(note)
    asked = as_spelt = [np.zeros(0, object)] * 2
    if args.predict is not None:
        same_kind = args.predict.suffix == args.file.suffix
        asked, as_spelt = datasets.read_pairs(args.predict, known, **text if same_kind else {})
        asked = list(map(_match_apostrophes, asked, known.ids))
    # Number the ids. The first `count` items of `rows` and `cols` are the entries, and the rest the
    # pairs to predict. An id that occurs only in a pair becomes an empty row or column at the end.
    count = len(known.values)
    rows, cols = (pd.factorize(np.r_[a, b])[0] for a, b in zip(known.ids, asked, strict=True))
    m, n = rows[:count].max() + 1, cols[:count].max() + 1
    say(f"Read {args.file}: {count} entries, in {m} rows and {n} columns.")
    has_new_id = ((rows >= m) | (cols >= n))[count:]
    if args.predict is not None and has_new_id.all():
        raise ValueError(
            f"No pair in {args.predict} has two ids that occur in {args.file}. The first pair is "
            f"{[ids[0] for ids in asked]}, and the first entry is for "
            f"{[ids[0] for ids in known.ids]}. Check that the pairs have their columns in the same "
            "order as --entries, and spell their ids as the entries do. If the ids are really new, "
            "add some of their entries first."
        )
    if unknown := has_new_id.sum():
        say(f"{unknown} of the pairs have an id without entries, and are predicted by the offsets.")

    with precision.chosen_for(args, known.values) as values:
        shape = rows.max() + 1, cols.max() + 1
        model = aj.factorize((values, (rows[:count], cols[:count])), shape=shape)
        predictions = np.asarray(model.predict(rows[count:], cols[count:]))
    errors = f"{model.held_out_error:.4g}; with the offsets alone, {model.offsets_error:.4g}"
    recovery.report(model, f"Held-out error (RMSE) {errors}.")
    if args.predict is None:
        say("For predictions, pass --predict and a table of pairs.")
        return
    id_columns = [ids.tolist() for ids in (as_spelt if args.raw_ids else asked)]
    with output.writing(args.output) as file:
        write_table(file, [*id_columns, predictions], known.headings, raw=args.raw_ids)


def _match_apostrophes(asked: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Respell the ids to predict as the `known` ids, where they differ only by an apostrophe.

    This command writes the id 007 as '007, so that a spreadsheet does not turn it into 7. Either
    the table of entries or the table of pairs may come from such an output.
    """
    ids = dict.fromkeys(known)
    by_protected = {protect(x): x for x in ids}
    return np.array([x if x in ids else by_protected.get(protect(x), x) for x in asked], object)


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
