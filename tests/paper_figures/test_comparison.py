import numpy as np
import pytest
import scipy.stats

from paper_figures import comparison, intervals, protocol

GRID = (1, 2, 3, 4, 5, 6, 7)


def test_a_trial_has_no_say_in_its_own_lambda():
    # Given a say, "a" would pull lambda to 7. "a_g12" is cut from "a", so it is left out with it.
    def errors_at(lam):
        return {"a": 70 - 10 * lam, "a_g12": 70 - 10 * lam, "b": lam, "c": lam}

    choice = comparison.choose(errors_at, GRID, 4, [1])
    assert choice.errors == {"a": 60, "a_g12": 60, "b": 7, "c": 7}
    assert (choice.lam, choice.hindsight) == (7, 3.5)


@pytest.mark.parametrize(("strides", "tried"), [([2], [7, 5, 3, 1]), ([2, 1], [7, 5, 3, 1, 2, 4])])
def test_the_search_measures_only_the_values_that_it_needs(strides, tried):
    asked = []

    def errors_at(lam):
        asked.append(lam)
        return dict.fromkeys("abc", abs(lam - 3.8))

    best = min(tried, key=lambda lam: abs(lam - 3.8))
    assert comparison.choose(errors_at, GRID, 7, strides).lam == best
    assert asked == tried


def test_the_pairs_of_faces_share_no_subject(small_data):
    names = protocol.load("faces").independent_trials()
    assert sorted(int(s) for name in names for s in name.split("-")[1:]) == list(range(38))


def test_the_interval_is_students_and_copies_in_a_group_do_not_narrow_it():
    values = np.random.default_rng(0).normal(size=9)
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    for copies in (1, 4):
        assert intervals.margin([[v] * copies for v in values]) == pytest.approx((high - low) / 2)
    assert np.isnan(intervals.margin([[1, 2]]))


def test_the_interval_of_a_sample_covers_the_mean_of_all():
    random = np.random.default_rng(0)
    population = random.normal(size=40)
    samples = [random.choice(population, 20, replace=False).tolist() for _ in range(500)]
    misses = [
        abs(np.mean(s) - population.mean()) > intervals.sampling_margin(s, 40) for s in samples
    ]
    assert 0.02 < np.mean(misses) < 0.08
    assert intervals.sampling_margin(population.tolist(), 40) == 0
