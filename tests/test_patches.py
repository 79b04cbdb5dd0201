"""Mending mu where a rehearsal of the process lingers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, run, values
from scipy import stats

import pymc_restore as pmr
from pymc_restore.adapt.budget import Budget
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.tuning.bridge.patches import patched
from pymc_restore.tuning.bridge.pilot import Pilot
from pymc_restore.tuning.ensemble import run_chains

ARM = np.array([4.0, 0, 0]), np.array([2.0, 0.3, 0.3])  # its centre and widths
IN_ARM = 0.05


def pilot_from_a_standard_normal(target, rng):
    """A pilot whose mu is a standard normal, its direct process, and that mu's components."""
    components = [gaussian(np.zeros(3), np.ones(3), None, [])]
    mixture, starts = Mixture.of(components, np.ones(1), target.layout), rng.normal(size=(48, 3))
    draft = Process(mixture, LocalKernel(), Rates(0.0, 1.0, False))
    pilot = Pilot(Workers(target), Budget.of(target), draft, 0.0, starts, rng)
    return pilot, pilot.direct(*pilot.tuned(LocalKernel()), None), components


def test_even_weights_that_a_rehearsal_bears_out_are_not_patched():
    with pm.Model() as model:
        pm.Normal("x", 0.1, 1.05, shape=3)
    pilot, direct, components = pilot_from_a_standard_normal(
        Target(model), np.random.default_rng(1)
    )
    assert patched(pilot, direct, components, np.ones(1), even=True) is direct


@pytest.mark.slow
@pytest.mark.parametrize("even", [False, True])
def test_an_arm_that_mu_misses_is_patched(even):
    with pm.Model() as model:
        x = pm.Flat("x", shape=3)
        body, arm = (pm.logp(pm.Normal.dist(*shape), x).sum() for shape in ((0, 1), ARM))
        pm.Potential("both", pt.logaddexp(np.log1p(-IN_ARM) + body, np.log(IN_ARM) + arm))
    target, rng = Target(model), np.random.default_rng(1)
    pilot, direct, components = pilot_from_a_standard_normal(target, rng)
    mended = patched(pilot, direct, components, np.ones(1), even).process

    in_arm = rng.normal(*ARM, (2000, 3))
    before, after = (
        np.quantile(np.exp(target.evaluate(in_arm) - mu.logpdf(in_arm)), 0.9)
        for mu in (direct.process.mixture, mended.mixture)
    )
    assert after < 3 < before / 10  # the lengths of tours that stray there
    far = run_chains(pilot.workers, mended, pilot.starts[:4], rng, 2000, 5.0).states[..., 0] > 4
    assert_mean(far, IN_ARM / 2 + (1 - IN_ARM) * stats.norm.sf(4))


@pytest.mark.slow
def test_a_funnel_in_many_dimensions_is_patched(caplog):
    """The coordinates of an LKJ prior have a funnel, which a single map does not follow."""
    with pm.Model() as model:
        spreads = pm.LKJCholeskyCov("cov", n=2, eta=1, sd_dist=pm.Exponential.dist(1, shape=2))[2]
        pm.Deterministic("spreads", spreads)
        pm.Normal("z", shape=40)
    with caplog.at_level("DEBUG", "pymc_restore"):
        idata = run(model, rng=1)
    assert "1 patches" in caplog.text
    assert not pmr.diagnose(idata).problems
    assert_mean(values(idata, "spreads")[..., 1] < 0.05, stats.expon.cdf(0.05))
    assert_evidence(idata, 0.0)
