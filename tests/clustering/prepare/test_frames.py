"""Affine subspaces and large sparse data, which are clustered in other coordinates."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from clustering.examples import documents

import arm_jax as aj
from arm_jax import cli


class TestAffine:
    @pytest.mark.parametrize("offset", [100, -1e7])
    def test_a_shared_offset_is_found(self, draw, offset):
        X, truth = draw()
        result = aj.cluster(X.astype(float) + offset, 3)
        assert result.affine and "affine" in str(result)
        np.testing.assert_array_equal(result.labels, truth)

    def test_can_be_turned_off(self, draw):
        assert not aj.cluster(draw()[0] + 5, 3, affine=False).affine

    def test_gives_each_subspace_in_the_features(self):
        rng, truth = np.random.default_rng(0), np.repeat(range(3), 80)
        plane = np.linalg.qr(rng.normal(size=(30, 2)))[0]  # All three clusters share it.
        offsets = 3 + rng.normal(size=(30, 3)) / 2
        X = (
            plane @ rng.normal(size=(2, 240))
            + offsets[:, truth]
            + 0.01 * rng.normal(size=(30, 240))
        )
        result = aj.cluster(X[:, ::2], 3, affine=True)
        np.testing.assert_array_equal(result.predict(X[:, 1::2]), truth[1::2])
        for basis, found, offset in zip(result.bases, result.offsets, offsets.T, strict=True):
            np.testing.assert_allclose(basis @ basis.T, plane @ plane.T, atol=0.01)
            np.testing.assert_allclose(
                found - offset, plane @ plane.T @ (found - offset), atol=0.02
            )
        assert result.outlier_scores.max() < 0.05

    def test_with_a_fixed_lam_under_jit(self, draw):
        X, truth = draw()
        result = jax.jit(lambda X: aj.cluster(X, 3, lam=0.5, affine=True))(X + 100)
        np.testing.assert_array_equal(result.labels, truth)
        np.testing.assert_array_equal(result.predict(X + 100), truth)

    def test_in_the_estimator(self, draw):
        X, truth = draw()
        model = aj.estimator.ARMClustering(3).fit(X.T + 100)
        np.testing.assert_array_equal(model.predict(X.T + 100), truth)
        assert model.offsets_.shape == (3, 30) and abs(model.offsets_ - 100).max() < 1

    def test_needs_a_truth_value(self):
        with pytest.raises(TypeError, match="affine is 'yes'"):
            aj.cluster(np.eye(3), 2, affine="yes")


class TestSparse:
    @pytest.fixture
    def large(self, monkeypatch):
        def refuse(matrix, *args, **keywords):
            assert max(matrix.shape) < 100_000, "The data was made dense."
            return to_dense(matrix.tocoo())

        to_dense = scipy.sparse.coo_array.toarray
        for kind in ("csc_array", "csr_array"):
            monkeypatch.setattr(getattr(scipy.sparse, kind), "toarray", refuse)
        return documents(n=180, words=100_000)

    def test_stays_sparse(self, large):
        X, truth = large
        result = aj.cluster(X, 3)
        assert aj.clustering_error(truth, result.labels) < 0.03
        assert np.mean(result.predict(X) == result.labels) > 0.95
        assert result.outlier_scores.shape == (180,) and result.affinity.shape == (180, 180)
        basis = result.bases[0]
        assert len(basis) == 100_000
        np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-4)

    def test_in_the_estimator(self, large):
        X, truth = large
        model = aj.estimator.ARMClustering(3).fit(X.T)
        assert aj.clustering_error(truth, model.labels_) < 0.03
        assert np.mean(model.predict(X.T.tocsr()[:9]) == model.labels_[:9]) > 0.8

    def test_from_a_file_to_the_command(self, large, tmp_path, capsys):
        X, truth = large
        scipy.sparse.save_npz(tmp_path / "words.npz", X.T)
        assert (aj.datasets.load_file(tmp_path / "words.npz", sparse=True).X != X).nnz == 0
        assert cli.main(["cluster", str(tmp_path / "words.npz"), "-k", "3"]) == 0
        assert aj.clustering_error(truth, capsys.readouterr().out.split()) < 0.03

    def test_nan_is_named(self, large):
        X, _ = large
        X.data[X.indptr[7]] = np.nan
        with pytest.raises(ValueError, match=f"row {X.indices[X.indptr[7]]}, column 7"):
            aj.cluster(X, 3)
