"""LIBSVM and SVMlight files: on each line a label, then `index:value` pairs."""

import re

from arm_jax.datasets.files._arrays import Arrays
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source, explained

_PAIR = re.compile(r"(\d+|qid):[^:,;|]*")


def _recognises(source: Source) -> bool:
    lines = (line.partition("#")[0].split() for line in source.start_text.splitlines())
    after_labels = [word for words in lines for word in words[1:]]
    # Require most words to be pairs, not all. A file with one damaged line is then still recognised
    # and gets an error about that line, where otherwise it would be misread as a table.
    return sum(_PAIR.fullmatch(word) is not None for word in after_labels) > 0.9 * len(after_labels)


def _read(source: Source, options: Options) -> Arrays:
    from sklearn.datasets import load_svmlight_file

    cure = "Each line must hold one numeric label, then index:value pairs in rising order."
    with explained(source, FORMAT.name, cure):
        X, labels = load_svmlight_file(source.as_utf8())
    if options.samples == "columns":
        raise ValueError(f"{source} holds a sample on each line. Leave out --samples columns.")
    return Arrays({"X": X, "labels": labels}, samples="rows")


FORMAT = Format("a LIBSVM file", ("samples",), _recognises, _read)
