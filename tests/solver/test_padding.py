"""Padding changes no result."""

import jax
import jax.numpy as jnp
import numpy as np

import arm_jax as aj

DATA = aj.datasets.union_of_subspaces(0, noise=0.03)
X, TRUTH = np.array(DATA.X), np.array(DATA.labels)
SMALL = X[:6, ::8].copy()


def test_padding_adds_nothing_to_the_objective():
    options = {"surrogate": aj.surrogates.from_function(lambda s: jnp.log(s + 0.01))}
    Xs = [SMALL, X[:9, :20]]
    unpadded = float(jax.jit(lambda X: aj.solve(X, 0.5, **options).objective)(SMALL))
    found = [
        aj.solve(SMALL, 0.5, **options).objective,
        aj.solve_many(Xs, 0.5, n_shapes=1, **options)[0].objective,
        aj.sweep(Xs, 0.5, **options).objective[0],
    ]
    np.testing.assert_allclose(found, unpadded, rtol=1e-3)
