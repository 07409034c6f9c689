"""One process of the tests beside it: worker.py TASK [PORT PROCESS_ID], run in a scratch folder.

Without a port it has four devices of its own; with one, it is one of two hosts on loopback.
"""

import functools
import json
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import arm_jax as aj
from arm_jax.experiments._engine import Engine

LAMS = [0.05, 0.1, 0.3, 1.0, 2.0, 3.0]
COLLECTIVE = (
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-a-z]*\("
)


def data(m, n):
    rng = np.random.default_rng(0)
    labels = np.arange(n) % 2
    bases = rng.normal(size=(2, m, 2))
    X = np.einsum("nmd,nd->mn", bases[labels], rng.normal(size=(n, 2)))
    return X + 0.05 * rng.normal(size=(m, n)), labels


def solve(mesh):
    solution = aj.solve(data(6, 201)[0], 0.1, "l1", mesh=mesh)  # 201 needs padding.
    return {"Z": solution.Z, "E": solution.E, "n_iter": solution.n_iter}


def recover(mesh):
    M = data(6, 201)[0]
    completed = aj.complete(M.T, np.sin(M.T * 99) < 0.8, mesh=mesh, max_iter=20, progress=True)
    seen, options = np.sin(M * 99) < 0.8, {"mesh": mesh, "max_iter": 20}
    quick = {"surrogate": aj.surrogates.nuclear()}  # It compiles soonest.
    tensor = aj.complete_tensor(M.reshape(2, 3, -1), seen.reshape(2, 3, -1), **options, **quick)
    return {
        "sparse": aj.robust_pca(M, **options).sparse,
        "matrix": completed.matrix,
        "tensor": tensor.low_rank,
        "ratings": aj.factorize(M, 1.0, observed=seen, rank=2, **options).predict(*np.nonzero(M)),
    }


def sweep(mesh, **options):
    X, labels = data(6, 20)
    result = aj.sweep(X, LAMS, labels=labels, mesh=mesh, chunk_size=2, **options)
    return {"objective": result.objective, "error": result.error}


def experiment(mesh, **options):
    table = aj.experiment(lambda x: {"root": x**0.5}, {"x": LAMS[:5]}, mesh=mesh, **options)
    return {"root": table["root"].values}


def traffic(mesh, loss, n):
    """The shapes that the compiled step exchanges, and each device's share of its result."""
    problem, state = aj.alm_init(data(32, n)[0], 0.1, loss, mesh=mesh)
    step = aj.alm_step.lower(problem, state).compile()
    shapes = [
        [kind, [int(size) for size in sizes.split(",") if size]]
        for results, kind in re.findall(COLLECTIVE, step.as_text())
        for sizes in re.findall(r"\[([\d,]*)\]", results)
    ]
    new, _ = step(problem, state)
    return {"shapes": shapes, "shares": [part.addressable_data(0).shape for part in new[:5]]}


class Record(NamedTuple):
    change: Any


def completed(M):
    return aj.complete(M, surrogate=aj.surrogates.nuclear(), mu0=1.0, max_iter=3).matrix


def shrunk(W):
    optimizer = aj.proximal(0.5, 1.0, surrogate=aj.surrogates.nuclear())
    return W + optimizer.update(0.1 * W, optimizer.init(W), W)[0]


def root(a, factor):
    """sqrt(a * factor), in more steps for a larger `a`, which the step captures."""

    def heron(factor, x):
        return (x + a * factor / x) / 2, Record(abs(x * x - a * factor).sum())

    return aj.iterate(heron, factor, np.ones(np.shape(a)), tol=1e-9, max_iter=20).state


def on_explicit_axes(mesh):
    """What the user's own mesh gives: results beside the values that they must have."""
    M, squares = data(4, 8)[0], np.array([1.0, 4.0, 900.0, 1e6])
    spread = jax.device_put(M, jax.NamedSharding(mesh, jax.P(None, "any")))
    each = jax.device_put(squares, jax.NamedSharding(mesh, jax.P("any")))
    roots = jax.shard_map(root, mesh=mesh, in_specs=(jax.P("any"), jax.P()), out_specs=jax.P("any"))
    by_blocks = jax.shard_map(
        completed, mesh=mesh, in_specs=jax.P(None, "any"), out_specs=jax.P(None, "any")
    )
    expected = {
        "complete": completed(M),
        "proximal": shrunk(M),
        "shard_map": np.hstack([completed(block) for block in np.split(M, 4, axis=1)]),
        "vmap": squares**0.5,
        "iterate": 2 * squares**0.5,
        "gradient": (squares**0.5).sum() / 4,
    } | solve(mesh)
    found = {"proximal": shrunk(spread)}  # Before the mesh is set.
    with jax.set_mesh(mesh):
        found |= solve(mesh) | experiment(mesh)
        found["complete"] = jax.jit(completed)(spread)
        found["shard_map"] = jax.jit(by_blocks)(spread)
        found["vmap"] = jax.jit(jax.vmap(lambda a: root(a, 1.0)))(each)
        found["iterate"] = root(each, 4.0)
        found["gradient"] = jax.jit(jax.grad(lambda factor: roots(each, factor).sum()))(4.0)
        assert found["complete"].sharding.is_equivalent_to(spread.sharding, 2)
        assert found["E"].sharding.mesh == mesh
    expected["root"] = np.sqrt(LAMS[:5])
    np.savez("explicit.npz", **{name: [found[name], expected[name]] for name in expected})


def on_devices(mesh):
    X = jax.device_put(data(6, 200)[0], jax.NamedSharding(mesh, jax.P(None, "any")))
    placed = aj.solve(X, 0.1, "l1")
    report = {f"{loss} {n}": traffic(mesh, loss, n) for loss in ("l1", "l21") for n in (1000, 3000)}
    report["placed"] = placed.Z_reduced.addressable_data(0).shape
    report["recovered"] = aj.robust_pca(X, max_iter=20).low_rank.addressable_data(0).shape
    Path("report.json").write_text(json.dumps(report))
    np.savez("results0.npz", **solve(mesh), **recover(mesh), **sweep(mesh), **experiment(mesh))
    on_explicit_axes(mesh)


def crowded(mesh):
    """Give every device several matrices that are large enough for JAX to factorise in threads."""
    X, lams = data(32, 40)[0], np.linspace(0.1, 1, 16)

    def objective(lam):
        return aj.solve(X, lam, max_iter=10).objective

    def trial(lam):
        def step(_, x):
            return x + 0 * jax.numpy.linalg.eigh(X.T @ X + x)[1][0, 0]

        return {"objective": jax.lax.fori_loop(0, 20, step, objective(lam))}

    spread = jax.device_put(lams, jax.NamedSharding(mesh, jax.P("any")))
    batched = jax.vmap(objective)
    by_devices = jax.shard_map(batched, mesh=mesh, in_specs=jax.P("any"), out_specs=jax.P("any"))
    expected = [objective(lam) for lam in lams]
    for found in (
        aj.sweep(X, lams, mesh=mesh, max_iter=10).objective,
        aj.experiment(trial, {"lam": lams}, mesh=mesh)["objective"],
        jax.jit(batched)(spread),
        jax.jit(by_devices)(spread),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def before_each_chunk(action):
    outcomes = Engine.outcomes
    Engine.outcomes = lambda *args: action() or outcomes(*args)


def dying(mesh):
    """Process 1 is killed after the first chunk."""
    actions = iter([lambda: None, lambda: os.kill(os.getpid(), signal.SIGKILL)])
    if jax.process_index() == 1:
        before_each_chunk(lambda: next(actions)())
    sweep(mesh, checkpoint="run.npz")


def resuming(mesh):
    chunks = []
    before_each_chunk(lambda: chunks.append(1))
    results = sweep(mesh, checkpoint="run.npz") | process_allgather(solve(mesh), tiled=True)
    results["chunks"] = len(chunks)
    for _ in range(2):  # The second call reads every cell from the first host's file.
        results |= experiment(mesh, checkpoint="table.npz")
    np.savez(f"results{jax.process_index()}.npz", all_chunks=len(chunks), **results)


def join_hosts(port, process_id):
    from jaxlib import _jax

    # Gloo would otherwise listen on the address of the machine's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(process_id),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=7,
    )


if __name__ == "__main__":
    task, *host = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if host:
        join_hosts(*host)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    globals()[task](jax.make_mesh((jax.device_count(),), ("any",)))
