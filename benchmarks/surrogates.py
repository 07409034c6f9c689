"""All built-in surrogates on five tasks of recovery: python -m benchmarks.surrogates

This runs notebooks/is_my_surrogate_better.ipynb with the built-in surrogates in place of the
notebook's own. Set ARM_JAX_DATA to the folder that holds `views/` and `tensors/`.
"""

import json
from pathlib import Path
from typing import Any

import matplotlib

from arm_jax.prox import BUILTIN
from benchmarks._sets import stored
from benchmarks._table import Rows, run_parts

NOTEBOOK = Path(__file__).parent.parent / "notebooks" / "is_my_surrogate_better.ipynb"


def recovery() -> Rows:
    """The nuclear norm's score, and each other surrogate's gain over it with a 95 % interval."""
    stored("views", "pictures")  # Without the real data, the notebook would generate its own.
    matplotlib.use("Agg")
    variables: dict[str, Any] = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code" and "table" not in variables:
            variables["surrogates"] = {name: make() for name, make in BUILTIN.items()}
            exec("".join(cell["source"]), variables)
    yield "Surrogate", *variables["table"].index
    for name, column in variables["table"].items():
        yield f"`{name}`", *column


if __name__ == "__main__":
    run_parts({"recovery": recovery}, __doc__)
