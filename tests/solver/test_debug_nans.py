"""Under `jax_debug_nans`, valid runs pass, and a NaN is traced to the operation that made it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj

DATA = aj.datasets.union_of_subspaces(0, noise=0.03)
X, TRUTH = np.array(DATA.X), np.array(DATA.labels)
SMALL = X[:6, ::8].copy()


def test_valid_runs_pass_and_later_histories_are_padded_with_nan_again():
    with jax.debug_nans(True):
        checked = aj.solve(SMALL, 0.5, tol=1e-2)
        assert aj.cluster(X, 3).n_clusters == 3
        assert float(
            aj.complete([[1, 2, 3], [2, 4, 6], [3, 6, None]]).matrix[2, 2]
        ) == pytest.approx(9, abs=0.01)
    ordinary = aj.solve(SMALL, 0.5, tol=1e-2)
    np.testing.assert_array_equal(checked.Z, ordinary.Z)
    assert np.isnan(ordinary.history.change[-1])


def test_the_operation_in_the_users_surrogate_is_named():
    def shifted_root(s, shift):
        """It is undefined only between two of the points that `from_function` checks."""
        return s + jnp.sqrt(abs(s - shift[0]) - 0.11) / 1000

    surrogate = aj.surrogates.from_function(shifted_root, shift=np.array([0.87]))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        aj.solve(SMALL, 1.0, surrogate=surrogate, dc_steps=1, max_iter=10)
    assert "shifted_root" in "".join(caught.value.__notes__)
