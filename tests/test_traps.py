"""Inputs that invite a confident wrong answer get the right one, or a refusal."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_case, assert_evidence, assert_mean, ignoring_problems, run, values
from posteriors import traps
from scipy import stats

import pymc_restore as pmr

QUICK = traps.invalid_labels, traps.capped_square, traps.conflicting_priors, traps.distant_data
SLOW = (
    traps.fixed_total,
    traps.shared_products,
    traps.permutation,
    lambda: traps.permutation(10),
)


@pytest.mark.parametrize(
    "build", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)]
)
def test_the_default_run_is_right(build):
    case = build()
    idata = run(case.model)
    assert_case(case, idata)
    assert all(x.startswith("In the evidence") for x in pmr.diagnose(idata).notes)


@pytest.mark.slow
def test_labels_that_a_density_ties_together_are_sampled():
    case = traps.linked_labels()
    with ignoring_problems():  # a rare labelling can give a long tour
        idata = run(case.model)
    assert_case(case, idata)
    assert not pmr.diagnose(idata).notes


@pytest.mark.slow
def test_a_permutation_that_mu_never_draws_is_sampled_locally():
    n = 24
    with pm.Model() as model:
        order = pm.Categorical("order", np.ones(n) / n, shape=n, initval=np.arange(n))
        pm.Potential("distinct", pt.switch(pt.eq(order[:, None], order).sum() > n, -np.inf, 0))
        pm.Potential("tilt", -0.2 * order[0])
    with pytest.warns(pmr.RestoreWarning, match="local sampler"):
        idata = run(model)
    chances = np.exp(-0.2 * np.arange(n))
    first = values(idata, "order")[..., 0]
    assert_mean(first, np.arange(n) @ chances / chances.sum())
    # Rounds that spend every call on mu cannot tell how far apart to space the draws.
    assert az.ess(first.astype(float)) > 1000


@pytest.mark.slow
def test_integers_that_no_move_changes_are_a_problem():
    """In a table with fixed margins, four cells must change at once."""
    with pm.Model() as model:
        table = pm.DiscreteUniform("table", 0, 3, shape=(3, 3), initval=np.ones((3, 3), int))
        fixed = pt.all(pt.eq(table.sum(axis=0), 3)) & pt.all(pt.eq(table.sum(axis=1), 3))
        pm.Potential("margins", pt.switch(fixed, 0, -np.inf))
    with ignoring_problems():
        problems = pmr.diagnose(run(model, 200)).problems
    assert any("No local move changes table" in problem for problem in problems)


def test_integers_that_the_data_pin_down_are_no_problem():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("k", 0, 9, shape=2), 0.1, observed=[2, 7])
    assert pmr.diagnose(run(model)).ok


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_tied_data_make_a_scale_improper(level):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m"), pm.HalfNormal("sigma"), observed=np.full(17, level))
    with pytest.raises(pmr.RestoreError, match=r"improper.*sigma"):
        run(model)


def test_a_vast_prior_is_proper():
    with pm.Model() as model:
        pm.Normal("x", 0, 1e150)
    idata = run(model)
    assert_mean((values(idata, "x") / 1e150) ** 2, 1)
    assert_evidence(idata, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_lkj_prior_is_proper(seed):
    with pm.Model() as model:
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    assert_mean(values(run(model, rng=seed), "cov_stds")[..., 2], 1)


@pytest.mark.slow
@pytest.mark.parametrize("inside", ["mixture", "walk"])
def test_a_custom_prior_inside_another_is_normalised(inside):
    slab, mass = dict(logp=lambda x: -0.5 * (x / 3) ** 2), 3 * np.sqrt(2 * np.pi)
    with pm.Model() as model:
        parts = [pm.Normal.dist(), pm.CustomDist.dist(**slab)]
        if inside == "mixture":
            x = pm.Mixture("x", [0.5, 0.5], parts)
            truth = stats.norm.pdf(1, 0, np.sqrt([2, 10])) @ [1, mass] / (1 + mass)
        else:
            x = pm.RandomWalk("x", init_dist=parts[0], innovation_dist=parts[1], steps=2)[-1]
            truth = stats.norm.pdf(1, 0, np.sqrt(20))
        pm.Normal("y", x, 1, observed=1.0)
    found = pmr.evidence(run(model), model=model)
    assert abs(found.log_evidence - np.log(truth)) < LIMIT * found.se < 0.1
