import time

import jax
import numpy as np
import pytest

from paper_figures import protocol, store, timing, trials
from paper_figures.store import Score
from paper_figures.trials import Run

RUN = Run("faces", "LRSC", "float32")


@pytest.fixture
def calls(monkeypatch):
    """Replaces the method by one that gets one sample wrong, and lists the trials that it saw."""
    seen = []

    def cluster(run, trial):
        seen.append(trial.name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return np.r_[1, trial.labels[1:]]

    monkeypatch.setattr(Run, "cluster", cluster)
    return seen


def test_the_protocol_and_its_nested_samples(small_data):
    faces = protocol.load("faces")
    assert len(set(faces.trials(None))) == 1530
    assert {k: len(names) for k, names in faces.groups.items()} == protocol.TRIAL_COUNTS["faces"]
    assert set(faces.trials({2: 3, 5: 1})) < set(faces.trials({2: 5, 5: 4}))
    assert faces.load(faces.groups[5][0]).name == faces.groups[5][0]


def test_a_killed_run_resumes(small_data, calls, tmp_path):
    faces = protocol.load("faces")
    names = faces.trials({2: 4})
    with pytest.raises(KeyboardInterrupt):
        trials.measure(RUN, faces, names, tmp_path)
    with RUN.path(tmp_path).open("a") as file:
        file.write(f"{names[2]},2,8,")
    scores = trials.measure(RUN, faces, names, tmp_path)
    assert calls == names[:3] + names[2:]
    assert scores == [Score(name, 2, 8, 1) for name in names]
    assert list(store.read(RUN.path(tmp_path), Score).values()) == scores


def test_results_from_other_conditions_are_refused_and_kept(small_data, calls, tmp_path):
    faces, path = protocol.load("faces"), RUN.path(tmp_path)
    trials.measure(RUN, faces, faces.trials({2: 1}), tmp_path)
    before = path.read_text()
    with pytest.raises(ValueError, match="other data"):
        trials.measure(RUN, faces._replace(digest="another"), [], tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        store.resume(path, Score, {"settings": {"tau": 7}, "data": faces.digest})
    assert path.read_text() == before


@pytest.mark.parametrize(
    "text", ["", "a,b\n1,2\n", '# {"version": 2}\ntrial,clusters,samples,misclassified\n']
)
def test_other_files_are_refused(text, tmp_path):
    (tmp_path / "file.csv").write_text(text)
    with pytest.raises(ValueError, match="version 1"):
        store.read(tmp_path / "file.csv", Score)


def test_times_leave_out_compiling(monkeypatch):
    now = [100.0]

    def cluster(run, trial):
        for start, end in [(102, 103), (101, 105), (106, 108)]:
            jax.monitoring.record_event_time_span("/jax/core/compile/any", start, end)
        now[0] = 110.0

    monkeypatch.setattr(Run, "cluster", cluster)
    monkeypatch.setattr(time, "time", lambda: now[0])
    assert timing.seconds(RUN, None) == 4
