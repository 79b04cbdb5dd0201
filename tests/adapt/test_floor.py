"""Where no mu regenerates, the draws are those of a well-adapted NUTS."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean, assert_same, ignoring_problems, run, values

import pymc_restore as pmr
from pymc_restore.adapt import loop, verdict
from pymc_restore.adapt.grow import balanced
from pymc_restore.adapt.weigh import weigh
from pymc_restore.mu.triangular.component import gaussian

SDS = np.geomspace(0.1, 3, 30)


@pytest.fixture
def misled(monkeypatch):
    """Every fit of mu is a unit normal, which suits few of the coordinates."""
    start, unit = loop.first_fit, gaussian(np.zeros(30), np.ones(30), None, [])

    def first_fit(workers, budget, seen, rng, n):
        fit = replace(start(workers, budget, seen, rng, n), components=[unit], weights=np.ones(1))
        return balanced(budget, weigh(workers, budget, fit, rng, n))

    monkeypatch.setattr(loop, "first_fit", first_fit)
    monkeypatch.setattr(loop, "_mend", lambda *_: False)
    for module in (loop, verdict):
        monkeypatch.setattr(module, "regenerates", lambda *_: False)
    monkeypatch.setattr(loop, "_goes_on", lambda _, rounds, *__: len(rounds.reports) < 3)
    monkeypatch.setattr(loop, "adapt_mu", lambda _, __, fit, *___: fit)
    with pm.Model() as model:
        pm.Normal("x", 0, SDS)
    return model


def test_a_mu_that_misleads_gives_way_to_a_diagonal_mass_matrix(misled, tmp_path):
    with ignoring_problems():
        plan = pmr.RestoreStep(model=misled).plan
        idata = run(misled, plan=plan)
        plan.save(tmp_path / "plan")
        assert_same(idata, run(misled, plan=pmr.load_plan(tmp_path / "plan")))
        assert_same(idata, run(misled, plan=plan, checkpoint=tmp_path / "run"))
        assert_same(idata, run(misled, checkpoint=tmp_path / "run"))
    *rounds, floor = plan.history["calls_per_draw"]
    assert floor < min(rounds) / 3
    for j in (0, -1):
        assert_mean((values(idata, "x")[..., j] / SDS[j]) ** 2, 1.0)
