"""The models, each only the mathematics that the runner needs: ARM, completion and robust PCA."""

from arm_jax.models._completion import Completion, complete
from arm_jax.models._observed import as_observed
from arm_jax.models._robust_pca import Separation, robust_pca
from arm_jax.models.arm._many import solve_each, solve_many
from arm_jax.models.arm._model import Factorised, make_settings
from arm_jax.models.arm._problem import Problem
from arm_jax.models.arm._settings import DEFAULT, OPTIONS, Settings
from arm_jax.models.arm._solution import Solution
from arm_jax.models.arm._solve import alm_init, solve
from arm_jax.models.arm._step import History, State, alm_step
