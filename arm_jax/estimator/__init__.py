"""The models as scikit-learn estimators. Here, samples are rows."""

from arm_jax.estimator._clustering import ARMClustering
from arm_jax.estimator._imputer import LowRankImputer
from arm_jax.estimator._robust_pca import RobustPCA

__all__ = ["ARMClustering", "LowRankImputer", "RobustPCA"]

# A pickle records each class's module. Recording this public one keeps pickles loadable when the
# private files are renamed.
for _name in __all__:
    globals()[_name].__module__ = __name__
