"""What is found before the first round: by SMC, and by the search for maxima."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, run, values
from posteriors import hidden, large
from posteriors.simulated import BlackBox
from scipy import stats

import pymc_restore as pmr
from pymc_restore.adapt.exploration import reduced, temper, with_maxima
from pymc_restore.adapt.smc import Schedule, smc
from pymc_restore.budget.budget import Budget
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.prior import Starts
from pymc_restore.model.structure import Structure
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.search.blur import Blur
from pymc_restore.search.laplace import LocalShape, Maximum
from pymc_restore.search.maxima import Maxima
from pymc_restore.search.redraw import redraw
from pymc_restore.search.whole import Search
from pymc_restore.symmetry.group import TRIVIAL


def explored(model, seed=0):
    target, rng = Target(model), np.random.default_rng(seed)
    starts, none = (
        Starts(model, target.layout, target.initial, rng),
        np.empty((0, target.layout.size)),
    )
    workers, budget = Workers(target), Budget(target)
    seen, how = temper(
        workers, budget, Search(starts, Structure(target), rng, none, none > 0, none)
    )
    return reduced(workers, budget, how, with_maxima(workers, budget, how, seen))


def test_smc_follows_mass_and_not_height(bimodal):
    """The lighter mode is the higher one."""
    target, reference = Target(bimodal), gaussian(np.zeros(2), np.full(2, 6.0), None, [])
    schedule, rng = Schedule(islands=800, each=1, stages=30, moves=10), np.random.default_rng(0)
    found = smc(Workers(target), Budget(target), reference, LocalKernel(), schedule, rng)
    for right, truth in ((False, 0.3), (True, 0.7)):
        masses = 800 * np.exp(found.log_mass + 2) * ((found.states[:, 0] > -1) == right)
        masses = np.pad(masses, (0, 800 - masses.size))
        assert abs(masses.mean() - truth) < LIMIT * stats.sem(masses) < 0.25


def test_each_maximum_is_found_once_with_its_mass(bimodal):
    seen = explored(bimodal)
    assert not seen.crowded
    np.testing.assert_allclose([x.centre for x in seen.maxima], [[3, 3], [-3, -3]], atol=0.02)
    np.testing.assert_allclose([x.log_mass for x in seen.maxima], np.log([0.7, 0.3]) - 2, atol=0.02)


@pytest.mark.parametrize(
    "height, log_mass, counts", [(40, -200, False), (40, -35, True), (-190, -200, True)]
)
def test_a_peak_above_all_the_mass_with_none_of_it_is_no_maximum(bimodal, height, log_mass, counts):
    """A low peak, however light, is still a sign of more modes."""
    maxima = Maxima(Workers(Target(bimodal)), Blur.of([], np.ones(2)), typical=-25.0, log_z=-30.0)
    maxima.admit(
        Maximum(np.zeros(2), height, True, np.arange(2), np.eye(2), np.ones(2), [], log_mass)
    )
    assert len(maxima.found) == 1 and len(maxima.relevant()) == counts


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_maxima_that_are_too_many_are_not_taken_for_all(seed):
    assert explored(large.many_wells().model, seed).crowded


@pytest.mark.parametrize("junk", [np.inf, np.nan])
def test_overflow_far_from_the_mass_costs_only_those_points(junk):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100)
        pm.Potential("like", BlackBox(lambda x: -(x**2) / 2 if abs(x) < 40 else junk)(x))
    idata = run(model, cores=1)
    assert_mean(values(idata, "x") ** 2, 1 / (1 + 1e-4))
    assert_evidence(idata, -np.log(1e4 + 1) / 2)


@pytest.mark.parametrize(("size", "gradient"), [(10**6, True), (3000, False)])
def test_too_large_a_model_is_refused(size, gradient):
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Potential("like", pt.sum(x) if gradient else BlackBox(np.sum)(x))
        with pytest.raises(pmr.RestoreError, match=f"{size:,} unknowns.*Use NUTS"):
            pmr.RestoreStep()


def test_redrawing_one_component_finds_a_needle_that_the_prior_would_not():
    """Each of three parts has a needle in 1/200 of its range. The known peak lacks the last."""
    with pm.Model() as model:
        place = pm.Normal("place", shape=3)
        pm.Normal("size", shape=3)
        needles = 30 * pt.exp(-(((place - np.array([0.3, -0.8, 1.1])) / 0.005) ** 2) / 2)
        pm.Potential("needles", needles.sum() - 50 * (place[2] + 1) ** 2 * (place[2] < 0))
    target, rng = Target(model), np.random.default_rng(0)
    centre = np.array([0.3, -0.8, -1, 0, 0, 0])
    peak = LocalShape(target, centre).maximum(np.diag([0.001, 0.001, 0.1, 1, 1, 1]), True)
    starts = Starts(model, target.layout, target.initial, rng)
    peak.widths[2] = 0.005
    found = redraw(target, [peak], np.zeros(60, int), starts, TRIVIAL, 0, 300)
    best = found[target.evaluate(found).argmax()]
    assert np.abs(best[:3] - [0.3, -0.8, 1.1]).max() < 0.01
    assert target.evaluate(starts.draw(rng, 18_000)).max() < target.evaluate(best[None])[0] - 10


def test_a_funnel_has_one_maximum_with_about_its_mass():
    """Its density rises without bound towards a scale of zero."""
    with pm.Model() as model:
        truth = hidden.schools(np.random.default_rng(0))
    (found,) = explored(model).heavy(8)
    assert found.converged and -2 < found.centre[0] < 0 and abs(found.log_mass - truth) < 5


def test_the_maxima_of_separate_parts_multiply():
    with pm.Model() as model:
        pm.Normal("y", (pm.Normal("a", 5.5, 2) - 5) ** 2, 0.1, observed=4.0)
        pm.Normal("z", (pm.Normal("b", 6, 2) - 5) ** 2, 0.1, observed=1.0)
        pm.Normal("others", shape=400)
    maxima = explored(model).maxima
    peaks = np.array([(2, 1), (2, -1), (-2, 1), (-2, -1)])
    np.testing.assert_allclose([x.centre[:2] for x in maxima], peaks + 5, atol=0.02)
    masses = stats.norm.logpdf(peaks, [0.5, 1], 2).sum(1) - np.log(4 * 2)
    np.testing.assert_allclose([x.log_mass for x in maxima], masses, atol=0.1)
