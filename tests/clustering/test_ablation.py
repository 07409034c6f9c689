"""The ablation replaces private names, so a renaming must not break it unnoticed."""

import pkgutil

import pandas as pd
import pytest

from benchmarks import ablation


@pytest.mark.parametrize("measure", ablation.MEASURES)
def test_every_variant_changes_a_name_that_exists(measure):
    for changes in ablation.MEASURES[measure].variants.values():
        for name, value in changes.items():
            assert pkgutil.resolve_name(f"arm_jax.clustering.{name}") != value


def test_the_report_gives_each_variants_change_with_its_standard_error():
    table = pd.DataFrame({"orl": [20, 21], "usps": [30, 33]}, [ablation.DEFAULT, "Other"])
    lines = ablation.report(table, "Error").splitlines()
    assert lines[2:4] == ["| The default | 25.0 |  |", "| Other | +2.0 | +2.0 ± 1.0 |"]
