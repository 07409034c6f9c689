"""arm_jax beside what users would time it against, as Markdown: python -m benchmarks.speed

Every ratio is of two times from this run, each taken in a new process.
"""

import argparse
from collections.abc import Iterator
from typing import Any

from benchmarks._process import in_new_process

HEADER = "Work | Against | Its time, s | Ours, s | Its time / ours | Error, %"

Rows = Iterator[str]


def hopkins_rows(every: int) -> Rows:
    base = _measure("textbook_hopkins", every)
    for name, n_shapes in [("its defaults", None), ("a shape each", base["count"])]:
        ours = _measure("hopkins_warm", every, n_shapes)
        work = f"{base['count']} Hopkins sequences, `solve_many` with {name}, warm, float64"
        yield _row(work, "the textbook", base["solving"], ours["warm"], ours, base)
    seconds = base["scale"] * (base["solving"] + base["clustering"])
    for dtype in ("float32", "float64"):
        ours = _measure("hopkins_cold", dtype)
        work = f"All 155, `cluster_many`, new process, {dtype}"
        yield _row(work, "the textbook", seconds, _since_launch(ours), ours)
        yield _row("the same call again, warm", "the textbook", seconds, ours["warm"])


def loop_rows() -> Rows:
    batch, loop = (_measure("hopkins_loop", batched) for batched in (True, False))
    work = "`cluster_many` on 39 sequences, new process"
    yield _row(
        work, "a loop over `cluster`", _since_launch(loop), _since_launch(batch), batch, loop
    )


def command_rows() -> Rows:
    times = _measure("command_line")
    for run in ("first", "later"):
        work = f"`arm-jax cluster` on 60 × 12, {run} run"
        yield _row(work, "pandas and `SpectralClustering`", times["script"], times[run])


def faces_rows() -> Rows:
    base = _measure("textbook_faces")
    for dtype in ("float32", "float64"):
        ours, floor = _measure("faces", dtype), _measure("face_products", dtype)
        work = f"Ten faces, `solve`, warm, {dtype}"
        yield _row(work, "the textbook", base["solving"], ours["warm"], ours, base)
        yield _row("the same", "its two products with X", floor["products"], ours["warm"])
        yield _row("the same", "a step without its J update", floor["without_J"], ours["warm"])


def large_rows() -> Rows:
    ours, peer = (_measure("large", method) for method in ("ours", "spectral"))
    work = "`cluster(X, 8)` on 10,000 generated samples, first call"
    yield _row(work, "`SpectralClustering`", peer["seconds"], ours["seconds"], ours, peer)


def peer_rows() -> Rows:
    ours, peer = (_measure("faces_end_to_end", method) for method in ("ours", "spectral"))
    work = "`cluster(X, 10)` on ten faces, first call"
    yield _row(work, "`SpectralClustering`", peer["seconds"], ours["seconds"], ours, peer)


def sweep_rows() -> Rows:
    ours = _measure("sweep_and_loop")
    yield _row("An 8 × 4 sweep, warm, float64", "a loop over `solve`", ours["loop"], ours["warm"])


def memory_rows() -> Rows:
    before, after = _measure("memory_growth")["resident"]
    yield f"\nResident memory: {before:.1f} MB, and {after:.1f} MB after 1,000 more solves."


def _measure(name: str, *args: Any) -> dict[str, Any]:
    return in_new_process(_workload, name, *args)


def _workload(name: str, *args: Any) -> dict[str, Any]:
    # Imported only in the child, whose time and memory then include the imports.
    from benchmarks import _workloads

    return getattr(_workloads, name)(*args)


def _since_launch(figures: dict[str, Any]) -> float:
    return figures["finished"] - figures["launched"]


def _row(work: str, rival: str, theirs: float, seconds: float, *scored: dict[str, Any]) -> str:
    own, *other = [f"{100 * figures['error']:.2f}" for figures in scored] or [""]
    error = own + "".join(f" ({each})" for each in other)
    return f"| {work} | {rival} | {theirs:.3g} | {seconds:.3g} | {theirs / seconds:.3g} | {error} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    args: Any
    parts = {
        "hopkins": lambda: hopkins_rows(args.every),
        "loop": loop_rows,
        "command": command_rows,
        "faces": faces_rows,
        "large": large_rows,
        "peers": peer_rows,
        "sweep": sweep_rows,
        "memory": memory_rows,
    }
    parser.add_argument("--only", nargs="+", choices=list(parts))
    parser.add_argument("--every", type=int, default=20, help="the Hopkins subset; 1 for all")
    args = parser.parse_args()
    print(f"| {HEADER} |\n|---|---|--:|--:|--:|--:|", flush=True)
    for name in args.only or parts:
        for row in parts[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
