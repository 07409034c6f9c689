"""The models: the paper's ARM, and those that recover a matrix, a tensor or a picture.

Each JAX model states its own mathematics, and leaves the loop and the padding to `arm_jax.solver`.
`fit_table` and `fit_gaussian` are exceptions: they run their own loops, in NumPy.
"""

from arm_jax.models._completion import Completion, complete
from arm_jax.models._entries import may_hold_padding
from arm_jax.models._gaussian import Gaussian, fit_gaussian
from arm_jax.models._held_out import random_folds
from arm_jax.models._inpainting import inpaint
from arm_jax.models._observed import as_observed, with_gaps
from arm_jax.models._robust_pca import Separation, robust_pca
from arm_jax.models._table import TableModel, fit_table
from arm_jax.models._tensor import TensorCompletion, complete_tensor
from arm_jax.models.arm._many import solve_each, solve_many
from arm_jax.models.arm._problem import Problem
from arm_jax.models.arm._settings import Settings
from arm_jax.models.arm._solution import Solution
from arm_jax.models.arm._solve import OPTIONS, Factorised, alm_init, make_settings, solve
from arm_jax.models.arm._step import History, State, alm_step
from arm_jax.models.ratings._factorize import factorize
from arm_jax.models.ratings._result import Factorization
from arm_jax.models.splitting._continuation import Recovery
from arm_jax.models.splitting._minimize import Minimization, minimize
from arm_jax.models.splitting._recover import recover
from arm_jax.models.splitting._term import Term
