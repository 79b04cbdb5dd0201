"""The work that is read from a graph follows its true shapes."""

import numpy as np
import pymc as pm
import pytest

from pymc_restore.model.target import Target


def factors(rows, rank):
    """Every shape between the data and the sum is left open by the graph."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        left, right = (pm.Data(name, rng.integers(20, size=rows)) for name in ("left", "right"))
        table = pm.Normal("table", shape=(20, rank))
        mean = (table[left] * table[right]).sum(axis=1)
        pm.Normal("y", mean, observed=pm.Data("data", rng.normal(size=rows)))
    return Target(model).cost


@pytest.mark.parametrize(("rows", "rank"), [(100_000, 20), (10_000, 200)])
def test_the_work_grows_with_each_length(rows, rank):
    assert 6 < factors(rows, rank) / factors(10_000, 20) < 11
