"""What every package needs: checks, linear algebra, compiling, threads, progress, atomic writes."""

from arm_jax._core._atomic import atomic_path
from arm_jax._core._checks import (
    NON_NEGATIVE,
    POSITIVE,
    Range,
    as_axis,
    as_count,
    as_key,
    as_scalar,
    check_range,
)
from arm_jax._core._host import (
    is_key,
    is_traced,
    namespace,
    on_host,
    while_loop,
    without_derivative,
)
from arm_jax._core._inputs import (
    all_finite,
    as_array,
    as_frame,
    as_inexact,
    as_matrix,
    as_real,
    as_samples,
    as_sparse,
    is_sparse,
    missing_among,
    offset_swamps,
    stays_sparse,
    unmasked,
)
from arm_jax._core._internals._cache import enable_compilation_cache, quiet_compilation_cache
from arm_jax._core._internals._compile import (
    UsersFunction,
    batched_like,
    computed_once,
    is_abstract,
    is_transformed,
    library_jit,
    max_over_vmap,
    tuned_jit,
)
from arm_jax._core._internals._formula import Recorded, identify, record_function
from arm_jax._core._internals._meshes import placed_like, typed_mesh, with_plain_types, without_mesh
from arm_jax._core._linalg import (
    adjoint,
    divide,
    eigh,
    for_each_matrix,
    full_precision,
    gram_svd,
    is_complex,
    modulus,
    nan_unless,
    noise_floor,
    norm,
    power_of_two_near,
    real_dtype,
    refine_svd,
    svd,
    with_modulus,
)
from arm_jax._core._masks import as_mask, in_order_of, place_of
from arm_jax._core._memory import check_fits, memory_limit
from arm_jax._core._parallel import map_in_flight, one_blas_thread, worker_count
from arm_jax._core._progress import progress_bar
from arm_jax._core._pytree import STATIC, Pytree
from arm_jax._core._text_table import aligned
from arm_jax._core._trees import conjugate_gradients, inner, length, peak, plus, scaled
from arm_jax._core._warn import warn
