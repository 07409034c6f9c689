"""Learn parameters on half of the Hopkins 155 videos, and measure the error on the other half.

Sequences cut from one video stay on one side. Both halves take a turn, so every sequence is held
out once. Run it as `python -m benchmarks.tuning`.
"""

import argparse
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from arm_jax.datasets import MotionSequence

# `tune` starts twice: from the paper's lam, and from a poor lam without its search over lam, which
# shows what gradient descent achieves alone.
STARTS: dict[str, dict[str, Any]] = {
    "λ = 2": {"lam": 2.0},
    "λ = 0.02, `search=False`": {"lam": 0.02, "search": False},
}


def split_by_video(sequences: list[MotionSequence], seed: int) -> list[list[MotionSequence]]:
    videos = np.random.default_rng(seed).permutation(sorted({s.video for s in sequences}))
    return [[s for s in sequences if s.video in half] for half in (videos[::2], videos[1::2])]


def labelled(sequences: list[MotionSequence]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    return [s.X for s in sequences], [s.labels for s in sequences]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=16)
    parser.add_argument("--batch-size", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="of the split and the batches")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    halves = split_by_video(aj.datasets.load_hopkins155(), arguments.seed)

    print("| Start | Held-out sequences | Learned λ | Learned scale | Before, % | After, % |")
    print("|---|---|---|---|---|---|")
    for start, options in STARTS.items():
        errors = []
        for training, testing in (halves, halves[::-1]):
            result = aj.tune(
                *labelled(training),
                held_out=labelled(testing),
                preset="motion",
                steps=arguments.steps,
                batch_size=arguments.batch_size,
                key=arguments.seed,
                **options,
            )
            errors.append(np.array(result.held_out_error))
            print_row(start, errors[-1], *(f"{result.parameters[k]:.3g}" for k in ("lam", "scale")))
        print_row(start, np.hstack(errors))


def print_row(start: str, errors: np.ndarray, lam: str = "", scale: str = "") -> None:
    before, after = 100 * errors.mean(axis=1)
    cells = start, str(errors.shape[1]), lam, scale, f"{before:.2f}", f"{after:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
