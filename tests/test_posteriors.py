"""With no settings, hard posteriors come out right or are flagged."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_case, assert_evidence, assert_mean, draw, run, values
from posteriors import awkward, builders, large
from posteriors.simulated import BlackBox

import pymc_restore as pmr

CASES = builders()
# benchmarks/calibration.py runs every case.
QUICK = """aliased_period paper_cauchy banana spike_on_slab ill_scaled wall ring unknown_total
latent_labels funnel cauchy_tails"""
SLOW = "modes_10d variable_selection hierarchy_200d vague_prior many_modes small_mode"


@pytest.mark.parametrize(
    "name", [*QUICK.split(), *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW.split())]
)
def test_default_run_is_right(name):
    case = CASES[name]()
    assert_case(case, run(case.model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [lambda: large.signed_glmm(groups=150), lambda: large.shells(d=20), large.local_level],
    ids=["signed_glmm", "shells", "local_level"],
)
def test_mass_that_lies_far_from_any_peak(build):
    case = build()
    assert_case(case, run(case.model))


def test_a_hierarchy_regenerates_almost_perfectly():
    assert pmr.RestoreStep(model=CASES["hierarchy_200d"]().model).plan.time_per_effective_draw < 1.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "size, sds, weights", [(15, [0.05, 1], [1, 1]), (5, [0.01, 0.2, 4], [3, 3, 4])]
)
def test_a_peak_on_plateaus_is_weighed(size, sds, weights, seed):
    case = awkward.spherical_modes(np.zeros((len(sds), size)), sds, weights, prior_sd=10)
    plan = pmr.RestoreStep(model=case.model, rng=seed).plan
    assert plan.time_per_effective_draw < 2  # mu fits: local moves alone get there only by luck
    assert_case(case, run(case.model, plan=plan))


def test_a_black_box_takes_few_calls():
    case, before = CASES["flip_flop"](), BlackBox.calls
    idata = draw(case.model, chains=4)
    assert BlackBox.calls - before < 25_000
    assert_case(case, idata)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("centred", [True, False])
def test_a_funnel_is_right_however_it_is_written(centred, seed):
    case = CASES["centred_funnel"](centred)
    assert_case(case, run(case.model, 10_000, rng=seed))


def test_the_table_of_modes(bimodal_step):
    modes = bimodal_step.plan.modes
    np.testing.assert_allclose(modes["mass"], [0.7, 0.3], atol=4 * np.sqrt(0.21 / 4000))
    np.testing.assert_allclose(modes[["x[0]", "x[1]"]], [[3, 3], [-3, -3]], atol=0.02)


@pytest.mark.slow
def test_start_points_find_a_needle():
    case = awkward.spherical_modes([[0.0] * 8, [9.0] * 8], [1, 1e-3], [0.5, 0.5], prior_sd=10)
    assert len(pmr.RestoreStep(model=case.model).plan.modes) == 1
    assert_case(case, run(case.model, start_points=[{"x": np.full(8, 9.001)}]))


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(pmr.RestoreWarning, match="still finding modes"):
        step = pmr.RestoreStep(model=CASES["many_modes"]().model, search_starts=20)
    assert step.plan.modes["hits"].sum() < 30


def test_integers_of_every_kind_have_evidence_zero():
    with pm.Model() as model:
        flag = pm.Bernoulli("flag", 0.3, shape=2)
        pm.Categorical("label", [0.1, 0.6, 0.3])
        pm.DiscreteUniform("wide", -500, 2000)
        count = pm.Poisson("count", 1.5)
        pm.Geometric("wait", 0.01)
        pm.Normal("x", count + flag[0], 1)
    idata = run(model)
    truths = {"label": 1.2, "wide": 750, "count": 1.5, "wait": 100, "x": 1.8}
    for name, truth in truths.items():
        assert_mean(values(idata, name), truth)
    assert_evidence(idata, 0)


def test_an_index_outside_its_support_is_no_error():
    with pm.Model() as model:
        k = pm.Truncated("k", pm.Poisson.dist(1.0), upper=2)
        pm.Normal("x", pm.math.constant([0.0, 1.0, 5.0])[k], 1)
    idata = run(model)
    assert_mean(values(idata, "x"), (1 + 5 * 0.5) / 2.5)
    assert_evidence(idata, 0)
