"""The discovery stage, and the budget that all stages ask."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, interpreted, run, values
from hypothesis import given
from hypothesis import strategies as st
from posteriors.simulated import BlackBox
from scipy import stats

import pymc_restore as pmr
from pymc_restore.adapt.budget import Budget, Cooling
from pymc_restore.adapt.laplace import Surveyor
from pymc_restore.adapt.smc import temper
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.plain import is_plain
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import HAMILTONIAN, WALK
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.tuning.discover.needles import needle_starts
from pymc_restore.tuning.discover.symmetry import Symmetry, find_symmetries
from pymc_restore.tuning.fit.copies import carry
from pymc_restore.tuning.fit.walk import Walk


def test_a_population_follows_mass_and_not_height(bimodal):
    """The lighter mode is the higher one."""
    target, reference = Target(bimodal), gaussian(np.zeros(2), np.full(2, 6.0), None, [])
    cooling, rng = Cooling(islands=40, each=20, stages=20, moves=10), np.random.default_rng(0)
    found = temper(Workers(target), Budget.of(target), reference, WALK, cooling, rng)
    masses = 40 * np.exp(found.log_mass + 2)
    for right, truth in ((False, 0.3), (True, 0.7)):
        by_island = np.bincount(found.islands, masses * ((found.states[:, 0] > -1) == right))
        assert abs(by_island.mean() - truth) < LIMIT * stats.sem(by_island) < 0.2


def symmetries_of(model, point):
    target = Target(model, {"mode": "FAST_COMPILE"})
    layout = target.layout
    state = layout.flatten(model.initial_point() | point)[layout.order]
    logp = target.evaluate(state[None])[0]
    found = find_symmetries(Workers(target), Budget(layout, 1.0, True), state, logp, 1e-3)
    images = np.array([symmetry.image(layout, state) for symmetry in found])
    return found, target.evaluate(images.reshape(-1, layout.size)) - logp


def test_relabellings_take_in_weights_and_labels_but_no_chance_shapes():
    y = np.repeat([-5.0, 0, 5], 4)
    with pm.Model() as model:
        w, centre = pm.Dirichlet("w", np.ones(3)), pm.Normal("centre", 0, 5, shape=3)
        pm.Normal("other", [-20, 0, 20], 1)
        pm.Normal("y", centre[pm.Categorical("label", w, shape=y.size)], 0.5, observed=y)
    labels = np.repeat([0, 1, 2], [5, 4, 3])
    point = {"centre": np.array([-5, 0.3, 4]), "label": labels, "w_simplex__": np.array([0.4, 0.1])}
    found, gaps = symmetries_of(model, point)
    swaps = np.flatnonzero(np.abs(gaps) < 1e-9)
    assert [found[i].labels for i in swaps] == [(0, 1), (0, 2), (1, 2)]
    assert all(
        {v.name for v, _ in found[i].members} == {"w_simplex__", "centre", "label"} for i in swaps
    )


def test_a_change_of_sign_takes_in_both_factors():
    with pm.Model() as model:
        product = pm.Normal("loading", 1, 2) * pm.Normal("z", shape=10)
        pm.Normal("y", product, 0.1, observed=np.ones(10))
    found, _ = symmetries_of(model, {"loading": np.array(1.0), "z": np.ones(10)})
    assert [{v.name for v, _ in symmetry.members} for symmetry in found] == [{"loading", "z"}]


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


@given(st.integers(1, 50_000), st.floats(2, 9), st.sampled_from([WALK, HAMILTONIAN]))
def test_no_stage_holds_more_than_linear_memory(size, log_cost, kind):
    budget = Budget(Layout([Variable("x", (size,), "float64")]), 10**log_cost, True)
    cooling = budget.cooling(kind, effort=15)
    assert cooling.islands >= 8 and cooling.each >= 1
    for states in (cooling.islands * cooling.each, budget.round_size(8, effort=12)):
        assert states * size <= max(4e6, 500 * size)
    assert size <= 300 or not budget.describes_peaks(analytic=False)


def test_redrawing_one_component_finds_a_needle_that_the_prior_would_not():
    """Each of three parts has a needle in 1/200 of its range. The known peak lacks the last."""
    with pm.Model() as model:
        place = pm.Normal("place", shape=3)
        pm.Normal("size", shape=3)
        needles = 30 * pt.exp(-(((place - np.array([0.3, -0.8, 1.1])) / 0.005) ** 2) / 2)
        pm.Potential("needles", needles.sum() - 50 * (place[2] + 1) ** 2 * (place[2] < 0))
    target, rng = Target(model), np.random.default_rng(0)
    centre = np.array([0.3, -0.8, -1, 0, 0, 0])
    surveyor = Surveyor(target, centre, target.evaluate(centre[None])[0])
    peak = surveyor.peak(np.diag([0.001, 0.001, 0.1, 1, 1, 1]), True)
    starts = Starts(model, target.layout, target.initial, rng)
    peak.widths[2] = 0.005
    found = needle_starts(Workers(target), peak, starts, rng, calls=20_000, most=4)
    assert np.abs(found[0, :3] - [0.3, -0.8, 1.1]).max() < 0.01
    assert target.evaluate(starts.draw(rng, 20_000)).max() < target.evaluate(found)[0] - 10


@pytest.mark.parametrize(("prior_mean", "carried"), [(0.0, True), (8.0, False)])
def test_a_walk_is_carried_only_across_a_true_symmetry(prior_mean, carried):
    with pm.Model() as model:
        x = pm.Normal("x", prior_mean, 1, shape=2)
        pm.Normal("y", abs(x.sum()), 0.5, observed=20.0)
    workers, rng = Workers(interpreted(model)), np.random.default_rng(0)
    covariance = np.linalg.inv(np.eye(2) + 4)
    mean = covariance @ np.full(2, 80 + prior_mean)
    sample = Sample(rng.multivariate_normal(mean, covariance, 400), np.full(400, 1 / 400))
    logp = workers.evaluate(sample.states)
    walk = Walk(sample, logp, gaussian(mean, np.ones(2), None, []), logp, -3.0, True, False, 1)
    mirror = Symmetry((), ((workers.target.layout.variables[0], "whole"),))
    copied = carry(workers, walk, mirror, 1, rng)
    assert (copied is not None) == carried
    if carried:
        assert copied.log_mass == pytest.approx(-3)
        assert (np.abs(copied.component.loc + mean) < LIMIT * np.sqrt(covariance[0, 0] / 400)).all()


@pytest.mark.parametrize(
    ("observe", "plain"),
    [
        (lambda x: pm.Poisson("y", pm.math.exp(np.sin([[1, 2.0]]) @ x), observed=[1]), True),
        (lambda x: pm.Normal("y", x[0] * x[[0, 1]], pm.HalfCauchy("s", 1), observed=[1, 2]), True),
        (lambda x: pm.Normal("y", pm.math.sin(x), observed=[1, 2]), False),
        (lambda x: pm.Normal("y", pm.math.switch(x > 0, 1, 0), observed=[1, 2]), False),
        (lambda x: pm.Cauchy("y", x, 0.01, observed=[1, 2]), False),
        (lambda x: pm.NormalMixture("y", [0.5, 0.5], x, 1, observed=[1, 2]), False),
        (lambda x: pm.NormalMixture("spiked", [0.5, 0.5], 0, [0.01, 1]), False),
        (lambda x: pm.Potential("own", x.sum()), False),
    ],
)
def test_only_models_without_narrow_basins_get_the_short_search(observe, plain):
    with pm.Model() as model:
        observe(pm.Normal("x", shape=2))
    assert is_plain(model) == plain
