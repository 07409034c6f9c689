"""Run the manual's examples, and store the pictures that they draw in docs/images."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from paper_figures.opening import save

_DOCS = Path(__file__).parent.parent / "docs"


def examples(page: Path) -> list[str]:
    """Return the code of each ```python block, after blank lines that preserve its line numbers.

    Blocks marked ```py are skipped: they need downloaded data or several machines.
    """
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


def run(page: Path) -> Iterator[tuple[str, Figure]]:
    """Run the page's examples, and yield each figure with the path by which the page links it."""
    namespace = {"__name__": "__main__"}
    plt.close("all")
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for example in examples(page):
                exec(compile(example, str(page), "exec"), namespace)
        for number in plt.get_fignums():
            yield f"images/{page.stem}-{number}.png", plt.figure(number)
    finally:
        plt.close("all")


if __name__ == "__main__":
    for page in [_DOCS.parent / "README.md", *_DOCS.glob("*.md")]:
        if f"images/{page.stem}-" in page.read_text(encoding="utf-8"):
            for name, figure in run(page):
                save(figure, _DOCS / name, dpi=80)
