"""The search grows with the maxima that it finds, so it must not see more than there are."""

import numpy as np
import pymc as pm
import pytest
from helpers import ignoring_problems
from scipy import stats

import pymc_restore as pmr
from pymc_restore.search.part import PartSearch


@pytest.fixture
def searches(monkeypatch):
    done, complete = [], PartSearch.complete
    monkeypatch.setattr(PartSearch, "complete", lambda x, n: (complete(x, n), done.append(x)))
    return done


def test_runs_that_stall_along_a_ridge_are_not_each_a_maximum(searches):
    """Beside the mode, there is a saddle at no skew and a half-normal ridge on each side."""
    y = stats.skewnorm.rvs(3, 1, 2, size=300, random_state=0)
    with pm.Model() as model:
        mu, alpha = pm.Normal("mu", 0, 1000), pm.Normal("alpha", 0, 1000)
        pm.SkewNormal("y", mu=mu, sigma=pm.LogNormal("sigma", 0, 30), alpha=alpha, observed=y)
    with ignoring_problems():
        pmr.RestoreStep(model=model, rng=1)
    assert searches[0].maxima.kinds < 12


def test_runs_that_stop_on_the_kinks_of_a_lasso_share_a_maximum(searches):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 300)
    hinges = np.maximum(t[:, None] - np.linspace(0, 0.8, 16), 0)
    y = rng.normal(0.3 * np.sin(6 * t), 0.1)
    with pm.Model() as model:
        mean = pm.Normal("level") + hinges @ pm.Laplace("slopes", 0, 0.05, shape=16)
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)
    with ignoring_problems():
        pmr.RestoreStep(model=model, rng=1)
    assert len(searches[0].maxima.heaviest(8)) == 1
