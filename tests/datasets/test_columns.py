"""Telling features from identifiers and labels, and tables from other text."""

import json

import numpy as np
import pandas as pd
import pytest

from arm_jax.datasets import load_file

N = 60
rng = np.random.default_rng(0)
TABLES = {
    "fractions": rng.normal(size=(N, 6)).round(4),
    "pixels": rng.integers(256, size=(N, 200)),
    "counts": rng.poisson(rng.lognormal(4, 1, size=(N, 8))),
}
IDENTIFIERS = {
    "shuffled": rng.permutation(N) + 1,
    "sorted with gaps": np.sort(rng.choice(150, N, replace=False)),
    "in steps": 10 * np.arange(N) + 100,
    "scattered": rng.choice(90_000, N, replace=False) + 10_000,
    "in batches": rng.permutation([10**5 * (1 + i % 3) + i for i in range(N)]),
    "long": rng.permutation(N) + 10**18,
    "zero-padded": [f"{i:05}" for i in rng.choice(2000, N, replace=False)],
}
MEASUREMENTS = {
    "tally": rng.poisson(20, N),
    "skewed": rng.lognormal(11, 1, N).astype(int),
    "bell-shaped": rng.normal(10**6, 10**5, N).astype(int),
    "total reads": rng.choice(10**6, N, replace=False),
    "year": np.sort(rng.integers(1990, 2020, N)),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data").write_text(text, encoding="utf-8")
        return load_file(tmp_path / "data", **options)

    return read


def with_column(table, position, heading, values):
    frame = pd.DataFrame(TABLES[table]).add_prefix("m")
    frame.insert(position, heading or "", values)
    return frame.to_csv(index=False, header=heading is not None)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("kind", IDENTIFIERS)
@pytest.mark.parametrize(("position", "heading"), [(0, None), (3, "Tier"), (6, None)])
def test_an_identifier_is_known_by_its_values(read, table, kind, position, heading):
    data = read(with_column(table, position, heading, IDENTIFIERS[kind]))
    np.testing.assert_array_equal(data.X, TABLES[table].T)
    assert data.names == [str(name) for name in IDENTIFIERS[kind]]


def test_a_guessed_identifier_is_reported_and_can_be_kept(read):
    text = with_column("fractions", 2, "Tier", IDENTIFIERS["scattered"])
    assert "if it is a feature, pass --keep 3" in " ".join(read(text).notes)
    np.testing.assert_array_equal(read(text, keep="3").X[2], IDENTIFIERS["scattered"])


def test_an_identifier_may_repeat_under_a_telling_heading(read):
    text = with_column("fractions", 0, "SubjectNr", np.repeat(IDENTIFIERS["scattered"][:20], 3))
    np.testing.assert_array_equal(read(text).X, TABLES["fractions"].T)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("heading", MEASUREMENTS)
def test_whole_measurements_stay_features(read, table, heading):
    data = read(with_column(table, 0, heading, MEASUREMENTS[heading]))
    np.testing.assert_array_equal(data.X, [MEASUREMENTS[heading], *TABLES[table].T])


@pytest.mark.parametrize(
    "rows",
    [rng.integers(10**6, size=(N, 3)), TABLES["fractions"].argsort(0)],
    ids=["wide", "ranks"],
)
def test_a_table_of_distinct_whole_numbers_keeps_them_all(read, rows):
    np.testing.assert_array_equal(
        read(pd.DataFrame(rows).add_prefix("m").to_csv(index=False)).X, rows.T
    )


@pytest.mark.parametrize("remark", ["<0.01", "> 500", "n.d.", "BDL", "≤LOQ", "u.NWG", "saturated"])
@pytest.mark.parametrize("count", [1, 40, 58])
def test_remarks_among_measurements_are_errors_and_never_labels(read, remark, count):
    values = [remark] * count + TABLES["fractions"][count:, 0].tolist()
    with pytest.raises(ValueError, match=f"line 2, column 3 .*'{remark}'"):
        read(with_column("fractions", 2, "lead", values), missing=True)


def test_a_column_of_limits_alone_is_set_aside(read):
    data = read(with_column("fractions", 2, "lead", ["<0.01", "<0.05", "n.d."] * 20))
    assert (len(data.X), data.labels) == (6, None)
    assert "Set aside: 'lead' (censored)." in data.notes


@pytest.mark.parametrize(
    ("heading", "classes"),
    [("stage", ["1", "2a", "2b"]), ("state", ["ND", "SD", "TX"]), ("class", ["<5", "<9", ">9"])],
)
def test_classes_may_look_like_numbers_or_limits(read, heading, classes):
    data = read(with_column("fractions", 2, heading, classes * 20))
    assert data.labels.tolist() == [0, 1, 2] * 20


def test_labels_with_gaps_do_not_become_a_feature(read):
    with pytest.raises(ValueError, match="line 4, column 1: the label is empty"):
        read(with_column("fractions", 0, "label", ["1", "2", "NA"] * 20), missing=True)


def test_spaces_cannot_place_a_gap(read):
    with pytest.raises(ValueError, match="line 3 is short"):
        read("a b c\n1.5 2 3\n4.5 6\n7.5 8 1\n2.5 1 1\n", missing=True)


def lines(pattern):
    return "".join(pattern.format(*row, i=i) + "\n" for i, row in enumerate(TABLES["fractions"]))


NOT_TABLES = {
    "JSON rows": json.dumps(TABLES["fractions"].tolist()).replace("],", "],\n"),
    "indented JSON": json.dumps({"X": TABLES["fractions"].tolist()}, indent=1),
    "JSON lines": lines('{{"x": [{}, {}, {}, {}]}}'),
    "XML": f"<rows>\n{lines('<row> {} {} {} </row>')}</rows>",
    "YAML": lines("- [{}, {}, {}, {}]"),
    "settings": lines("key{i} = {}"),
    "training log": lines("epoch {i} loss {} accuracy {}"),
    "dated log": lines("2024-05-01 12:00:{i:02} INFO took {} {} {}"),
    "log with bars": lines("12:00:{i:02} | INFO | {} | {}"),
    "Python": f"X = np.array([\n{lines('{}, {}, {},')}])",
    "C": f"double x[] = {{\n{lines('{}, {}, {},')}}};",
    "calls": lines("plot({}, {}, {}, {})"),
    "SQL": lines("INSERT INTO t VALUES ({i}, {}, {}, {});"),
    "prose": lines("Sample {i} weighed {} grams and was {} long."),
    "log with commas": lines("step {i}, loss, {}, rate, {}"),
    "prose under a title": "These are my notes so far\nWe saw 3 cats 4 dogs\nI ate 7 figs 9 nuts\n",
    "free prose": "We took 12 cores in 2019.\nOf these, 3 broke and 9 held.\nSee table 2 or 4.\n",
}


@pytest.mark.parametrize("kind", NOT_TABLES)
@pytest.mark.parametrize("missing", [False, True])
def test_text_that_is_no_table_is_refused(read, kind, missing):
    with pytest.raises(ValueError, match="table of numbers"):
        read(NOT_TABLES[kind], missing=missing)


def test_a_given_delimiter_turns_off_the_check_for_prose(read):
    data = read(lines("x {} y {}"), delimiter=" ")
    np.testing.assert_array_equal(data.X, TABLES["fractions"].T[:2])
