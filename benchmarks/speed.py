"""arm_jax beside Algorithm 1 in NumPy, as a Markdown table: python -m benchmarks.speed"""

import argparse
from collections.abc import Iterator
from typing import Any

from benchmarks._process import in_new_process

HEADER = "Work | dtype | Baseline, s | Cold, s | Warm, s | Ratio | Target | Error, % | Peak, GB"


def hopkins_rows(every: int) -> Iterator[str]:
    base = _measure("textbook_hopkins", every)
    ours = _measure("hopkins_warm", every)
    work = f"{base['count']} Hopkins sequences, warm"
    yield _row(work, "float64", base["solving"], ours, "warm", 100, base)
    seconds = base["scale"] * (base["solving"] + base["clustering"])
    for dtype in ("float64", "float32"):
        ours = _measure("hopkins_cold", dtype)
        ours["cold"] = ours["finished"] - ours["launched"]
        yield _row("all 155, new process, clustered", dtype, seconds, ours, "cold", 30)


def faces_rows() -> Iterator[str]:
    base = _measure("textbook_faces")
    for dtype, target in [("float32", 6), ("float64", 3)]:
        ours = _measure("faces", dtype)
        yield _row("ten faces, warm", dtype, base["solving"], ours, "warm", target, base)
        floor = _measure("face_products", dtype)
        yield _row("its products with X alone", dtype, base["solving"], floor, "warm", None)


def sweep_rows() -> Iterator[str]:
    ours = _measure("sweep_and_loop")
    yield _row(
        "8 × 4 sweep, against a loop over `solve`", "float64", ours["loop"], ours, "warm", 1.5
    )


def memory_rows() -> Iterator[str]:
    before, after = _measure("memory_growth")["resident"]
    yield f"\nResident memory: {before:.1f} MB, and {after:.1f} MB after 1,000 more solves."


def _measure(name: str, *args: Any) -> dict[str, Any]:
    return in_new_process(_workload, name, *args)


def _workload(name: str, *args: Any) -> dict[str, Any]:
    # Imported only in the child, whose peak memory starts at the parent's.
    from benchmarks import _workloads

    return getattr(_workloads, name)(*args)


def _row(
    work: str,
    dtype: str,
    baseline: float,
    ours: dict[str, Any],
    compared: str,
    target: float | None,
    base: dict[str, Any] | None = None,
) -> str:
    def paired(name: str, scale: float) -> str:
        own = f"{scale * ours[name]:.2f}" if name in ours else ""
        return own + (f" ({scale * base[name]:.2f})" if base else "")

    times = f"{baseline:.1f} | {ours['cold']:.1f} | {ours['warm']:.2f}"
    ratios = f"{baseline / ours[compared]:.1f} × | " + (f"{target:g} ×" if target else "")
    error, memory = paired("error", 100), paired("peak_gb", 1)
    return f"| {work} | {dtype} | {times} | {ratios} | {error} | {memory} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["hopkins", "faces", "sweep", "memory"])
    parser.add_argument("--every", type=int, default=16, help="the Hopkins subset; 1 for all")
    args = parser.parse_args()
    parts = {
        "hopkins": hopkins_rows(args.every),
        "faces": faces_rows(),
        "sweep": sweep_rows(),
        "memory": memory_rows(),
    }
    print(f"| {HEADER} |\n" + "|---" * (HEADER.count("|") + 1) + "|", flush=True)
    for name in args.only or parts:
        for row in parts[name]:
            print(row, flush=True)


if __name__ == "__main__":
    main()
