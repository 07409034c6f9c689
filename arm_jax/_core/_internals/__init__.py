"""The code that relies on parts of JAX and XLA which are not a stable interface.

Look here first when a new version of JAX breaks the library. Each module is needed for correct
results, or saves more than a fifth of the time of a common task; docs/speed.md has the figures.

- `_compile` sets XLA's compiler options, which shorten a first call, and reads JAX's trace state.
- `_formula` rewrites and compares jaxprs. Without it, a user's function would either be compiled
  again for each new number that it captures, or run with the numbers of an earlier call.
- `_meshes` edits the sharding in arrays' types, without which our loops fail inside `shard_map`
  and on meshes with explicit axes.
- `_scope` finds JAX's context managers, so that worker threads use the caller's settings.
- `_cache` knows the file names and compression of JAX's cache, to remove old and damaged files.
"""
