"""The commands `separate` and `complete`."""

import functools
import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from datasets.test_formats import CASES
from models.test_complete_tensor import SEEN, T

from arm_jax import cli, datasets, factorize, recover

RNG = np.random.default_rng(0)
CLEAN = (RNG.normal(size=(36, 2)) @ RNG.normal(size=(2, 30))).round(6)
GAPS = RNG.random(CLEAN.shape) < 0.15
ERRORS = 50.0 * ((RNG.random(CLEAN.shape) < 0.03) & ~GAPS)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(values):
    names = pd.Index(
        [f"plant {letter}{letter}" for letter in map(chr, range(192, 228))], name="name"
    )
    frame = pd.DataFrame(np.where(GAPS, np.nan, values), names).add_prefix("f")
    frame.to_csv("in.csv")
    return frame


def numbers(source, like):
    table = pd.read_csv(source, index_col=0)
    assert table.index.equals(like.index) and table.columns.equals(like.columns)
    return table.to_numpy()


def test_complete_fills_the_gaps_and_keeps_the_rest(capsys):
    frame = save(CLEAN)
    assert cli.main(["complete", "in.csv"]) == 0
    out, err = capsys.readouterr()
    filled = numbers(io.StringIO(out), frame)
    np.testing.assert_array_equal(filled[~GAPS], CLEAN[~GAPS])
    np.testing.assert_allclose(filled, CLEAN, atol=0.01)
    assert "Noise level" in err


def test_a_sparse_file_may_mark_gaps_both_by_nan_and_by_omission():
    values = np.where(GAPS, 0, CLEAN)
    values[tuple(np.argwhere(GAPS)[0])] = np.nan
    scipy.sparse.save_npz("in.npz", scipy.sparse.csr_array(values))
    assert cli.main(["complete", "in.npz", "-o", "out.npy"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), CLEAN, atol=0.01)


def test_denoise_replaces_known_values():
    frame = save(CLEAN + np.random.default_rng(1).normal(0, 0.2, CLEAN.shape))
    assert cli.main(["complete", "in.csv", "--noise", "0.19", "--denoise", "-o", "out.csv"]) == 0
    assert np.std(numbers("out.csv", frame) - CLEAN) < 0.12


def test_separate_writes_both_parts():
    frame = save(CLEAN + ERRORS)
    assert cli.main(["separate", "in.csv", "-o", "low.csv", "--sparse", "errors.csv"]) == 0
    np.testing.assert_allclose(numbers("low.csv", frame), CLEAN, atol=0.02)
    np.testing.assert_allclose(numbers("errors.csv", frame), ERRORS, atol=0.02)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--preset graduated", "None {'noise': 0.0, 'preset': 'graduated'}"),
        ("--lam 2 --loss l21 --noise 1", "2.0 {'loss': 'l21', 'noise': 1.0, 'preset': None}"),
    ],
)
def test_the_flags_of_separate_reach_robust_pca(flags, expected, capsys, monkeypatch):
    def record(M, lam, **settings):
        raise ValueError(f"{lam} {settings}")

    save(CLEAN)
    monkeypatch.setattr("arm_jax.robust_pca", record)
    assert cli.main(f"separate in.csv {flags}".split()) == 1
    assert expected in capsys.readouterr().err


def test_an_array_keeps_its_shape_and_values_beyond_float32():
    np.save("in.npy", 1e-60 * (CLEAN + ERRORS).reshape(36, 5, 6))
    assert cli.main(["separate", "in.npy", "-o", "low.npy"]) == 0
    np.testing.assert_allclose(1e60 * np.load("low.npy"), CLEAN.reshape(36, 5, 6), atol=0.02)


@pytest.mark.parametrize(
    "command, message",
    [
        ("complete in.csv -o in.csv", "would overwrite the input"),
        ("separate in.csv --sparse in.csv", "would overwrite the input"),
        ("separate in.csv -o a.csv --sparse a.csv", "Choose two files"),
        ("separate in.csv --sparse -", "needs a file's name"),
        ("complete in.csv", "Sample 4 ('plant ÃÃ') has no value"),
    ],
)
def test_mistakes_are_named(command, message, capsys):
    save(np.where(np.arange(36)[:, None] == 3, np.nan, CLEAN))
    assert cli.main(command.split()) == 1
    assert message in capsys.readouterr().err


def test_one_file_under_two_spellings_is_not_overwritten(tmp_path, monkeypatch, capsys):
    save(CLEAN)
    monkeypatch.setenv("HOME", str(tmp_path))
    os.link("in.csv", "link.csv")
    for output in (str(tmp_path / "in.csv"), "~/in.csv", "link.csv"):
        assert cli.main(["complete", "~/in.csv", "-o", output]) == 1
        assert "would overwrite the input" in capsys.readouterr().err


def test_ids_stay_text_in_their_cells_and_in_any_console(monkeypatch):
    ids = ["007", "SEPT2", "a\r=1+1", "李", *(f"id{i}" for i in range(32))]
    pd.DataFrame(CLEAN).add_prefix("f").assign(name=ids).to_parquet("in.parquet")
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli.main(["complete", "in.parquet"]) == 0
    console.flush()
    table = pd.read_csv(io.BytesIO(console.buffer.getvalue()))
    assert table["name"].tolist() == ["'007", "'SEPT2", "a\r'=1+1", *ids[3:]]


def test_an_array_of_three_axes_is_completed_as_a_tensor(capsys):
    np.save("in.npy", np.where(SEEN, T, np.nan))
    assert cli.main(["complete", "in.npy", "-o", "out.npy"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), T, atol=0.01)
    assert "ranks [2, 2, 2]" in capsys.readouterr().err


@pytest.fixture(scope="module")
def factorize_once():
    """`factorize`, with its result reused for the same entries, since choosing lam is slow."""
    fits = {}

    def cached(entries, shape):
        values, indices = entries
        key = values.tobytes(), np.stack(indices).tobytes(), shape
        if key not in fits:
            fits[key] = factorize(entries, shape=shape)
        return fits[key]

    return cached


@pytest.mark.parametrize("header", [True, False])
def test_entries_predict_pairs_in_their_order(header, capsys, monkeypatch, factorize_once):
    monkeypatch.setattr("arm_jax.factorize", factorize_once)
    rows, cols = np.indices(CLEAN.shape).reshape(2, -1)
    table = pd.DataFrame(
        {
            "time": 1e9 + cols,
            "user": [f"u{i}" for i in rows],
            "item": 10 * cols,
            "stars": CLEAN.flat,
        }
    )
    asked, names = table[GAPS.ravel()][::-1], "user,item,stars" if header else "2,3,4"
    table[~GAPS.ravel()].to_csv("in.csv", index=False, header=header)
    asked[["user", "item"]].to_csv("pairs.csv", index=False, header=header)
    assert (
        cli.main(f"complete in.csv --entries {names} --predict pairs.csv -o out.csv".split()) == 0
    )
    found = pd.read_csv("out.csv")
    assert found.iloc[:, :2].to_numpy().tolist() == asked[["user", "item"]].to_numpy().tolist()
    assert np.median(abs(found["stars" if header else "value"] - asked["stars"].to_numpy())) < 0.01
    assert "with the offsets alone" in capsys.readouterr().err


def test_a_table_of_entries_or_without_gaps_names_the_flag(capsys):
    for name, status in [("ratings.csv", 1), ("clean.csv", 0)]:
        assert cli.main(["complete", str(CASES / name)]) == status
        err = capsys.readouterr().err
        assert "--entries ROW,COLUMN,VALUE" in err and "may be identifiers" not in err


LISTED = "1,101,4\n2,101,3\n2,102,5\n"


@pytest.mark.parametrize(
    "text",
    [
        LISTED + "Total,304,12.0\n",
        LISTED + "Summe,,12\n",
        LISTED + ",,12\nAverage,101,4\nExported on Monday\n",
        "1::101::4::978300760\n2::101::3::978300761\n2::102::5::978300762\n",
        "1.000000000000000000e+00 1.01e+02 4\n2.0 101 3\n2 102.00 5\n",
        "1,0;101;4,0\n2,0;101;3,0\n2,0;102;5,0\n",
    ],
)
def test_entries_are_the_same_however_they_are_written(text):
    Path("in.txt").write_text(text)
    found = datasets.read_entries(Path("in.txt"), ["1", "2", "3"])
    assert list(zip(*found.ids, found.values, strict=True)) == [
        ("1", "101", 4),
        ("2", "101", 3),
        ("2", "102", 5),
    ]
    assert bool(found.notes) == text.startswith(LISTED)


def test_an_accent_is_one_letter_however_it_is_encoded():
    Path("in.csv").write_text("Ren\u00e9,x,4\nRene\u0301,y,5\nBo,x,3\n", "utf-8")
    assert len(set(datasets.read_entries(Path("in.csv"), "123").ids[0])) == 2


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("", "Summe,6,20\nMittelwert,110.5,3.33\n"),
        ("", "Mittelwert,110.5,3.33\nSumme,6,20\nQuelle: eigene Daten\n"),
        ("", "Total,6,20\nMedian,110,3\nMin,101,0\nMax,120,5\n"),
        ("", "Total,,20\nStd,,1.1\n"),
        ("", "Mean,110.5,3.33\nStd,5.7,1.1\n"),
        ("Total,6,20\n", ""),
        ("Anzahl,6,6\nSumme,6,20\n", "Mittelwert,110.5,3.33\n"),
    ],
)
@pytest.mark.parametrize("users", ["1 2 2 3 3 4", "al bo bo cy cy di"])
def test_a_summary_is_skipped_and_the_only_ratings_of_users_beside_it_stay(above, below, users):
    entries = list(zip(users.split(), [7, 7, 8, 7, 8, 8], [3, 4, 5, 2, 3, 3], strict=True))
    Path("in.csv").write_text(above + "".join(f"{u},{i},{x}\n" for u, i, x in entries) + below)
    found = datasets.read_entries(Path("in.csv"), "123")
    assert found.ids[0].tolist() == users.split()
    [note] = found.notes
    assert note.startswith("Skipped")


@pytest.mark.parametrize("below", ["", "Quelle: eigene Daten\n", "Median,,3.5\n"])
def test_a_total_that_was_sorted_among_the_entries_is_skipped(below):
    Path("in.csv").write_text("Al,x,4\nAl,y,5\nSumme,4,14\nZed,x,3\nZed,y,2\n" + below)
    assert datasets.read_entries(Path("in.csv"), "123").values.tolist() == [4, 5, 3, 2]


RATED = {"ann": "ann,x,4\nann,y,5\n", "bob": "bob,x,3\nbob,y,2\nbob,z,2\n", "cy": "cy,z,1\n"}


@pytest.mark.parametrize(
    "subtotal",
    [
        "{user},Total,{sum}\n",
        "{user} Total,,{sum}\n",
        "{user} Total,3,{sum}\n",
        "Total for {user},,{sum}\n",
        ",Subtotal:,{sum}\n",
        "{user},Average,{mean:.1f}\n{user},SUM,{sum}\n",
        "{user},Total,{sum}\n{user},Count,{count}\n",
        "{user},All,{sum}\n",
        "{user},All,{mean:.2f}\n",
        "{user},Zwischensumme,{sum}\n",
    ],
)
@pytest.mark.parametrize("closing", ["", "Grand Total,,17\n", "Summe,6,17\n"])
@pytest.mark.parametrize("names", ["123", "213"])
def test_subtotals_are_not_entries(subtotal, closing, names):
    text = ""
    for user, lines in RATED.items():
        values = [int(line[-1]) for line in lines.split()]
        figures = {"sum": sum(values), "mean": np.mean(values), "count": len(values)}
        text += lines + subtotal.format(user=user, **figures)
    Path("in.csv").write_text(text + closing)
    found = datasets.read_entries(Path("in.csv"), names)
    assert found.values.tolist() == [4, 5, 3, 2, 2, 1]
    [note] = found.notes
    assert note.startswith("Skipped as totals or footnotes: line 3, ")


@pytest.mark.parametrize(
    "extra",
    [
        "ann,Total,4\nbob,Total,5\n",
        "ann,Total,4\n",  # The last line of the file, and the item's only rating.
        "cy,Total,1\n",  # Equal to the sum of one rating, which proves nothing.
        "ann,Total,9\nbob,Total,1\n",  # Only half of the values are sums.
        "ann,Recall,2\nbob,Recall,1\nann,Total Recall,5\n",
    ],
)
def test_an_item_called_total_is_kept_with_a_note(extra):
    text = "".join(RATED.values()) + extra
    Path("in.csv").write_text(text)
    found = datasets.read_entries(Path("in.csv"), "123")
    assert found.values.tolist() == [int(line[-1]) for line in text.splitlines()]
    [note] = found.notes
    assert note.startswith("Read as entries")


def test_ids_that_resemble_totals_or_floats_stay():
    Path("in.csv").write_text("total,12e3,1\n007,a::b,2\n7,1.10,4\ntotal,1.10,3\n")
    found = datasets.read_entries(Path("in.csv"), ["1", "2", "3"])
    assert [x.tolist() for x in found.ids] == [
        ["total", "007", "7", "total"],
        ["12e3", "a::b", "1.10", "1.10"],
    ]


def test_an_output_reads_back_as_pairs_and_unknown_pairs_fail(capsys, monkeypatch):
    rows, cols = np.nonzero(~GAPS)
    table = pd.DataFrame({"t": 0, "u": [f"0{i}" for i in rows], "i": cols, "x": CLEAN[~GAPS]})
    monkeypatch.setattr("arm_jax.factorize", functools.partial(factorize, lam=1.0))
    table.to_csv("in.csv", sep=";", index=False, header=False)
    Path("pairs.csv").write_text("07;3.0\n011;5\n")
    command = ["complete", "in.csv", "--entries", "2,3,4", "--delimiter", ";", "--predict"]
    assert cli.main([*command, "pairs.csv", "-o", "out.csv"]) == 0
    first = pd.read_csv("out.csv", dtype={"row": str})
    assert first["row"].tolist() == ["'07", "'011"]
    capsys.readouterr()
    assert cli.main([*command, "out.csv"]) == 0
    assert capsys.readouterr().out == Path("out.csv").read_text()
    assert cli.main([*command, "pairs.csv", "--raw-ids"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("07,3.0,")
    for swapped_or_all_new in ("3;07\n", "098;3\n099;5\n"):
        Path("pairs.csv").write_text(swapped_or_all_new)
        assert cli.main([*command, "pairs.csv"]) == 1
        assert re.search("No pair in pairs.csv .* same order", capsys.readouterr().err)


def test_pairs_are_found_by_their_headings_and_new_ids_are_counted(capsys, monkeypatch):
    rows, cols = np.nonzero(~GAPS)
    pd.DataFrame({"u": rows, "i": cols, "x": CLEAN[~GAPS]}).to_csv("in.csv", index=False)
    monkeypatch.setattr("arm_jax.factorize", functools.partial(factorize, lam=1.0))
    Path("pairs.csv").write_text("note,i,u\na,3,7\nb,5,99\n")
    assert cli.main(["complete", "in.csv", "--entries", "u,i,x", "--predict", "pairs.csv"]) == 0
    out, err = capsys.readouterr()
    found = pd.read_csv(io.StringIO(out))
    assert found[["u", "i"]].to_numpy().tolist() == [[7, 3], [99, 5]]
    assert found.x[0] == pytest.approx(CLEAN[7, 3], abs=0.2)
    assert "1 of the pairs have an id without entries" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--entries u,u,x", "names a column twice"),
        ("--entries u,i,x --smooth 0", "--smooth does not apply"),
        ("--entries u,i,x -o out.csv", "needs --predict"),
        ("--entries u,i,x --predict in.csv -o out.npy", "cannot hold ids"),
    ],
)
def test_flags_that_do_not_suit_entries_are_refused(flags, message, capsys):
    Path("in.csv").write_text("u,i,x\n1,2,3\n2,1,4\n")
    assert cli.main(["complete", "in.csv", *flags.split()]) == 1
    assert message in capsys.readouterr().err


def test_smooth_fills_whole_rows_within_the_bounds(capsys, monkeypatch):
    # A given sharpness spares the search for it, which has its own tests.
    monkeypatch.setattr("arm_jax.recover", functools.partial(recover, sharpness=0.25))
    wave = np.maximum(np.outer(np.sin(np.arange(36) / 6), 2 + CLEAN[0]), 0).round(4)
    frame = save(np.where(np.arange(36)[:, None] == 9, np.nan, wave))
    assert cli.main(["complete", "in.csv", "--smooth", "0", "--bounds", "0,"]) == 0
    filled = numbers(io.StringIO(capsys.readouterr().out), frame)
    assert filled.min() == 0 and np.std(filled[9] - wave[9]) < np.std(wave[9]) / 4


def test_bounds_alone_limit_only_the_filled_values():
    frame = save(CLEAN)
    assert cli.main(["complete", "in.csv", "--bounds=-1,1", "--noise=0", "-o", "out.csv"]) == 0
    expected = np.where(GAPS, CLEAN.clip(-1, 1), CLEAN)
    np.testing.assert_allclose(numbers("out.csv", frame), expected, atol=0.01)


@pytest.mark.parametrize("flags", ["--smooth down", "--bounds 1,0", "--bounds 3"])
def test_malformed_axes_and_bounds_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        cli.main(["complete", "in.csv", *flags.split()])
    assert "expected" in capsys.readouterr().err
