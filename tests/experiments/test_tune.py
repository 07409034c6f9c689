import jax
import numpy as np
import optax
import pytest

import arm_jax as aj
from arm_jax._core import Range
from arm_jax.experiments._learnable import learnable, values_at
from arm_jax.experiments._training import walk_loss
from arm_jax.experiments._tune import _validated

START = {"lam": 3.0, "max_iter": 40, "search": False}  # This lam is too large: Z fits the noise.


def labelled(seed, sizes):
    """Three noisy planes in 12 dimensions."""
    rng, Xs, labels = np.random.default_rng(seed), [], []
    for size in sizes:
        planes = np.linalg.qr(rng.normal(size=(3, 12, 2)))[0]
        angles = rng.uniform(0, np.pi, (3, size))
        X = np.hstack(planes @ np.stack([np.cos(angles), np.sin(angles)], axis=1))
        Xs.append((X + 0.08 * rng.normal(size=X.shape)).astype(np.float32))
        labels.append(np.repeat(["a", "b", "c"], size))
    return Xs, labels


TRAINING, HELD_OUT = labelled(0, [8, 7, 8]), labelled(1, [8] * 6)


@pytest.fixture(scope="module")
def result():
    return aj.tune(*TRAINING, held_out=HELD_OUT, **START)


def test_learning_lowers_the_error_on_other_sets(result):
    before, after = result.held_out_error
    assert result.losses[-1] < result.losses[0] and after.mean() < before.mean() / 2
    assert result.path["lam"][0] == 3 and len(result.path["scale"]) == len(result.losses) + 1
    assert result.options["surrogate"].scale == result.parameters["scale"]
    found = aj.cluster_many(HELD_OUT[0], 3, **result.options)
    assert after[0] == aj.clustering_error(HELD_OUT[1][0], found[0].labels)
    assert "held-out error" in repr(result)


def test_outliers_are_neither_a_class_nor_scored():
    X, truth = HELD_OUT[0][0], np.where(np.arange(24) % 8, np.arange(24) // 8, -1)
    result = aj.tune(*TRAINING, steps=1, held_out=([X], [truth]), **START)
    found = np.asarray(aj.cluster(X, 3, lam=3.0, max_iter=40).labels)
    expected = aj.clustering_error(truth[truth >= 0], found[truth >= 0])
    assert result.held_out_error.before[0] == expected


def test_the_search_leaves_a_plateau():
    result = aj.tune(
        *TRAINING, held_out=HELD_OUT, **START | {"lam": 30.0, "search": True, "steps": 5}
    )
    before, after = result.held_out_error
    assert result.path["lam"][0] < 3 and after.mean() < before.mean() / 2


@pytest.mark.parametrize("batch_size", [None, 2])
def test_the_result_is_never_worse_than_the_start(batch_size):
    uphill = {"optimizer": optax.sgd(-1.0), "steps": 2, "batch_size": batch_size}
    result = aj.tune(*TRAINING, **START | {"lam": 1.0}, **uphill)
    assert result.path["lam"][-1] != result.parameters["lam"] == 1 and not result.improved


def test_validation_sets_stay_out_of_the_gradient_and_can_confirm_it(result):
    """Equal losses also show that the held-out sets of `result` had no effect on its learning."""
    Xs, labels = (part + other[:1] for part, other in zip(TRAINING, HELD_OUT, strict=True))
    validated = aj.tune(Xs, labels, **START)
    np.testing.assert_array_equal(validated.losses, result.losses)
    assert validated.improved and validated.parameters == result.parameters
    assert aj.tune(Xs, labels, validation=0, steps=1, **START).losses[0] != result.losses[0]


def test_the_start_is_kept_if_the_validation_sets_prefer_it():
    start = START | {"lam": 3.1}
    # The validation labels are the start's own clusters, so only other parameters make errors.
    own = aj.cluster(HELD_OUT[0][0], 3, lam=3.1, max_iter=40).labels
    Xs, labels = TRAINING[0] + HELD_OUT[0][:1], TRAINING[1] + [own]
    result = aj.tune(Xs, labels, held_out=HELD_OUT, **start)
    assert result.losses[-1] < result.losses[0] and "nothing beat the start" in repr(result)
    assert result.parameters == {"lam": 3.1, "scale": 1} and result.options["lam"] == 3.1
    np.testing.assert_array_equal(*result.held_out_error)


@pytest.mark.parametrize(
    ("rivals", "n_fitted", "chosen"),
    [
        ([(1, 1, 2)], 2, 1),
        ([(1, 3, 2)], 2, 0),  # A tie on the fitted sets and on the validation set.
        ([(0, 0, 3)], 2, 0),
        ([(2, 3, 0)], 2, 0),
        ([(0, 0, 2), (2, 2, 1)], 2, 2),
        ([(1, 3, 2)], 3, 1),  # Without validation sets, the loss settles a tie.
        ([(2, 3, 2)], 3, 0),
    ],
)
def test_what_beats_the_start(rivals, n_fitted, chosen):
    """Each tuple counts the mistakes on three data sets. The start, number 0, makes two on each."""
    errors = np.float32([(2, 2, 2), *rivals]) / np.float32(30)
    assert (
        _validated(0, range(1, len(errors)), lambda i: errors[i].astype(float), n_fitted) == chosen
    )


def test_batches_follow_the_key():
    first, again, other = (
        aj.tune(*TRAINING, steps=3, batch_size=2, key=key, **START).losses for key in (0, 0, 1)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_divergence_keeps_the_best_finite_parameters():
    with pytest.warns(RuntimeWarning, match="not finite at step 1"):
        result = aj.tune(*TRAINING, optimizer=optax.sgd(1e12), **START)
    assert result.options["lam"] == 3 and len(result.losses) == 1


def test_a_parameter_without_effect_is_reported():
    with pytest.warns(RuntimeWarning, match="gradient in lam was zero"):
        aj.tune(*TRAINING, steps=2, **START | {"lam": 1e3})


def test_many_parameters_of_a_custom_surrogate_and_the_schedule():
    def mixture(s, alpha):
        return alpha @ jax.numpy.tanh(s * np.geomspace(0.3, 3, 6))

    surrogate = aj.surrogates.from_function(mixture, alpha=np.full(6, 0.2))
    names = ["surrogate__alpha", "rho", "graph__alpha", "delta"]
    options = START | {
        "lam": 1.0,
        "surrogate": surrogate,
        "learn": names,
        "loss": aj.penalties.huber(0.0625),
    }
    result = aj.tune(TRAINING[0][:1], TRAINING[1][:1], steps=5, **options)
    assert result.losses[-1] < result.losses[0] and result.options["lam"] == 1
    assert result.options["loss"].delta == result.parameters["delta"] != 0.0625
    assert result.options["rho"] != 1.05 and result.options["alpha"] > 2
    assert np.all(result.options["surrogate"].parameters["alpha"] != 0.2)


def test_the_loss_wants_classes_apart_and_each_in_one_piece():
    labels, loss = np.repeat([0, 1], 6), jax.jit(walk_loss)
    blocks, halves = (np.kron(np.eye(k), np.ones((12 // k, 12 // k))) for k in (2, 4))
    assert loss(blocks, labels) == pytest.approx(0, abs=1e-5)
    assert loss(blocks + 0.1, labels) > 0.3 and loss(halves, labels) > 0.3
    padded = np.pad(blocks + 0.1, (0, 3), constant_values=1), np.append(labels, [-1] * 3)
    assert loss(*padded) == pytest.approx(float(loss(blocks + 0.1, labels)), rel=1e-5)


@pytest.mark.parametrize(
    "start, allowed",
    [(0.5, Range(0, 1)), (3.7, Range(1)), (1.0, Range(1, closed=True)), (-2.0, Range(-np.inf))],
)
def test_parameters_stay_in_range(start, allowed):
    parameter = learnable(np.float32(start), allowed)
    t = np.clip(np.float32([-5, 0, 5]), parameter.t_low, parameter.t_high)
    values = np.asarray(values_at({"p": parameter}, {"p": t})["p"])
    assert values[1] == start != values[2] and allowed.holds(values).all()


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"lam": None}, ValueError, "Pass lam or a preset"),
        ({"learn": ["p"]}, ValueError, "Name one or more of"),
        ({"labels": TRAINING[1][:2]}, ValueError, "one vector of labels for each"),
        ({"labels": [TRAINING[1][0]] * 3}, ValueError, r"labels\[1\] has shape"),
        ({"Xs": TRAINING[0][0]}, TypeError, "Put a single one in a list"),
        ({"held_out": HELD_OUT[0]}, TypeError, "must be a pair"),
        ({"optimizer": optax.adam}, TypeError, r"optax.adam\(0.1\)"),
        ({"validation": 1}, ValueError, "leaves no set to learn from"),
        ({"validation": -0.1}, ValueError, "validation must be at least 0"),
        ({"loss": aj.penalties.entrywise(), "learn": "scale"}, ValueError, "scale is ambiguous"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        aj.tune(**{"Xs": TRAINING[0], "labels": TRAINING[1], **START, **changes})
