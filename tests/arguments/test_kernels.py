"""PyMC's proposals and steps as local kernels, and RestoreStep beside other steps."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_evidence, assert_mean, assert_same, assert_two_modes, draw, values
from scipy import stats

import pymc_restore as pmr


class Triangular:
    def __init__(self, s):
        self.s = s

    def __call__(self, rng=None):
        return self.s * rng.triangular(-1, 0, 1, size=len(self.s))


def assert_kernel_works(model, **settings):
    # Two local moves for each regeneration, so that a wrong kernel would show.
    idata = draw(model, pmr.RestoreStep(model=model, holding_rate=2, **settings), 600)
    assert idata["sample_stats"]["restore_local_moves"].max() > 600
    assert_two_modes(idata)


@pytest.mark.parametrize(
    "settings",
    [
        {"proposal_dist": pm.step_methods.NormalProposal, "S": [1.0, 2.0]},
        {"proposal_dist": pm.step_methods.UniformProposal},
        {"proposal_dist": pm.step_methods.CauchyProposal, "scaling": 0.5},
        {"proposal_dist": pm.step_methods.LaplaceProposal},
        {"proposal_dist": pm.step_methods.PoissonProposal, "S": 0.4, "scaling": 1.0},
        {"proposal_dist": pm.step_methods.MultivariateNormalProposal, "S": [[1, 0.5], [0.5, 1]]},
        {"proposal_dist": Triangular},
    ],
    ids=lambda settings: settings["proposal_dist"].__name__,
)
def test_proposals(bimodal, settings):
    assert_kernel_works(bimodal, **settings)


@pytest.mark.parametrize(
    "kind", [pm.Metropolis, *(pytest.param(x, marks=pytest.mark.slow) for x in (pm.Slice, pm.NUTS))]
)
def test_steps_are_tuned_frozen_and_right(bimodal, kind):
    local = kind(model=bimodal)
    assert_kernel_works(bimodal, local=local)
    assert not local.tune


@pytest.mark.slow
def test_gibbs_steps_give_the_same_draws_on_any_cores():
    with pm.Model() as model:
        flags, label = pm.Bernoulli("flags", 0.3, shape=2), pm.Categorical("label", [0.2, 0.3, 0.5])
        x = pm.Normal("x", 10 * flags[0] + label, 1)
        local = [
            pm.BinaryGibbsMetropolis([flags]),
            pm.CategoricalGibbsMetropolis([label]),
            pm.Metropolis([x]),
        ]
        step = pmr.RestoreStep(local=local, holding_rate=1)
    idata = draw(model, step, 500)
    assert local[2].scaling != 1
    assert_mean(values(idata, "x"), 4.3)
    assert_evidence(idata, 0)
    assert_same(idata, draw(model, step, 500, cores=2))


def test_a_step_that_keeps_adapting_is_refused(bimodal):
    with pytest.raises(ValueError, match="DEMetropolisZ cannot be a local kernel"):
        pmr.RestoreStep(local=pm.DEMetropolisZ(model=bimodal), model=bimodal)


@pytest.fixture(scope="module")
def compound_draws():
    """The block's conditional evidence is a function of 300 other variables' prior density."""
    with pm.Model() as model:
        pm.Normal("noise", shape=300)
        shift = pm.Normal("shift", 0, 1)
        x = pm.NormalMixture("x", [0.3, 0.7], pm.math.stack([shift - 8, shift + 8]), [0.5, 1])
        steps = [pmr.RestoreStep([x]), pm.NUTS([model["noise"], shift])]
    return draw(model, steps, 1500, tune=300)


@pytest.mark.slow
def test_beside_nuts_the_draws_are_right_and_the_work_bounded(compound_draws):
    x, shift = values(compound_draws, "x"), values(compound_draws, "shift")
    assert np.ptp(compound_draws["sample_stats"]["restore_logp"].values) > np.log(1e15)
    assert_mean(x < 0, 0.3)
    assert_mean((np.abs(x - shift) - 8) ** 2, 0.3 * 0.25 + 0.7)
    assert_mean(shift > 1, stats.norm.sf(1))
    assert np.diff(compound_draws["sample_stats"]["restore_calls"]).mean() < 50


@pytest.mark.slow
def test_beside_other_steps_regenerative_figures_refuse(compound_draws):
    for function in (pmr.ess, pmr.mcse, pmr.evidence):
        with pytest.raises(pmr.RestoreError, match="beside other steps"):
            function(compound_draws)
    with pytest.warns(pmr.RestoreWarning, match="Use ArviZ's diagnostics"):
        table = pmr.summary(compound_draws, "x")
    assert "ess_bulk" in table
    assert "ess_regen" not in table


def test_two_restore_steps_in_one_sweep():
    with pm.Model() as model:
        k = pm.Poisson("k", 3)
        x = pm.Normal("x", k, 2)
        idata = draw(model, [pmr.RestoreStep([k]), pmr.RestoreStep([x])], tune=100)
    assert_mean((values(idata, "x") - 3) * values(idata, "k"), 3)
    with pytest.raises(pmr.RestoreError, match="beside other steps"):
        pmr.evidence(idata)
