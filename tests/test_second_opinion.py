"""Other samplers' fits: as warm starts, for the evidence, and under a second opinion.

Exact draws stand in for such a fit, so that what it misses is known.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import LIMIT, assert_evidence, assert_two_modes, normal_mean, run
from posteriors import builders
from scipy import stats

import pymc_restore as pmr
from pymc_restore._compat import from_groups
from pymc_restore.budget import constants
from pymc_restore.output.container import dataset

SHAPE = 4, 1000
QUIET = dict(progressbar=False)


def fit_of(coords=None, dims=None, **draws):
    return from_groups(posterior=dataset(draws, coords=coords, dims=dims))


def two_mode_fit(left, seed=0, wide=1.0):
    """Draw the two modes, with a share on the `left` that should be 0.3."""
    rng = np.random.default_rng(seed)
    is_left, noise = rng.random((*SHAPE, 1)) < left, rng.normal(size=(*SHAPE, 2))
    return fit_of(x=np.where(is_left, -3 + 0.5 * noise, 3 + wide * noise))


def test_the_evidence_covers_a_mode_that_the_fit_missed(bimodal):
    found = pmr.evidence(two_mode_fit(1.0), model=bimodal, **QUIET)
    assert abs(found.log_evidence + 2) < LIMIT * found.se < 0.1
    assert_two_modes(run(bimodal, warm_start=two_mode_fit(1.0)))


@pytest.mark.parametrize(
    ("left", "missed", "near"), [(0.0, 0.3, r"-[23]"), (1.0, 0.7, r"[23]"), (0.5, 0.2, r"[23]")]
)
def test_a_missed_or_misweighed_mode_is_measured_and_placed(bimodal, left, missed, near):
    found = pmr.diagnose(two_mode_fit(left), model=bimodal, **QUIET)
    assert abs(found.missed_mass - missed) < LIMIT * np.hypot(found.missed_mass_se, 0.008) < 0.06
    assert found.verdicts == {"draws": "doubtful", "mode weights": "doubtful", "evidence": "ok"}
    assert pd.Series(found.problems).str.contains(rf"lies near x\[0\] = {near}").all()


@pytest.mark.parametrize("seed", range(3))
def test_a_right_fit_passes(bimodal, seed):
    found = pmr.diagnose(two_mode_fit(0.3, seed), model=bimodal, random_seed=seed, **QUIET)
    assert found.ok and found.missed_mass < 0.04 and set(found.verdicts.values()) == {"ok"}


def test_a_missed_tail_within_one_mode_is_found(standard):
    x = stats.truncnorm(-1, np.inf).rvs(SHAPE, random_state=0)
    found = pmr.diagnose(fit_of(x=x), model=standard, **QUIET)
    assert abs(found.missed_mass - stats.norm.cdf(-1)) < LIMIT * found.missed_mass_se < 0.05
    assert "has x " in found.problems[0]


def test_a_chain_that_never_moved_does_not_hide_what_the_others_miss(standard):
    x = stats.truncnorm(0, np.inf).rvs(SHAPE, random_state=0)
    x[0] = -1.0
    found = pmr.diagnose(fit_of(x=x), model=standard, **QUIET)
    # The widest range that falls short runs from that chain to zero.
    assert abs(found.missed_mass - (0.5 - stats.norm.cdf(-1))) < LIMIT * found.missed_mass_se < 0.1


def test_chains_that_are_stuck_apart_do_not_excuse_themselves(bimodal):
    left, right = (two_mode_fit(x)["posterior"]["x"].values for x in (1.0, 0.0))
    found = pmr.diagnose(fit_of(x=np.vstack([left[:2], right[:2]])), model=bimodal, **QUIET)
    assert not found.ok and abs(found.missed_mass - 0.2) < LIMIT * found.missed_mass_se


@pytest.mark.slow
def test_a_fit_by_nuts_is_checked_and_compared():
    model, y = normal_mean(), [1.2, 0.4, 2.1, 1.7]
    fit = pm.sample(model=model, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", **QUIET)
    with pm.Model() as null:
        pm.Normal("y", observed=y)
    found = pmr.diagnose(fit, model=model, **QUIET)
    assert found.ok
    table = pmr.compare({"mean": found, "null": run(null)}, reference="null")
    truth = stats.multivariate_normal(cov=np.eye(4) + 4).logpdf(y) - stats.norm.logpdf(y).sum()
    assert abs(table.loc["mean", "log_bayes_factor"] - truth) < LIMIT * table.loc["mean", "dse"]
    with pytest.raises(ValueError, match="other data"):
        pmr.evidence(fit, model=normal_mean((0.0, 1.0)))


@pytest.mark.slow
def test_a_fit_of_bambi_passes_though_it_shifts_the_intercept():
    import bambi as bmb

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 50)})
    data["y"] = rng.normal(1 + 0.5 * data["x"])
    model = bmb.Model("y ~ x", data)
    fit = model.fit(chains=2, cores=1, random_seed=1, **QUIET)
    found = pmr.diagnose(fit, model=model, **QUIET)
    assert found.ok
    other = pmr.evidence(fit, model=model, **QUIET)
    gap = other.log_evidence - found.evidence.log_evidence
    assert abs(gap) < LIMIT * np.hypot(other.se, found.evidence.se)


def groups(names, shifted=False):
    y = np.array([{"a": 3.0, "b": -2.0, "c": 7.0}[x] for x in names])
    with pm.Model(coords={"group": list(names)}) as model:
        shift = pm.Normal("shift") if shifted else 0
        pm.Normal("y", pm.Normal("effect", 0, 3, dims="group") + shift, observed=y)
    return model, stats.multivariate_normal(cov=10 * np.eye(len(y)) + shifted).logpdf(y)


@pytest.mark.parametrize("as_plan", [False, True])
def test_a_model_that_has_gained_a_group_and_a_variable(as_plan):
    old, (new, truth) = groups("bc")[0], groups("abc", shifted=True)
    earlier = pmr.RestoreStep(model=old).plan if as_plan else run(old)
    assert_evidence(run(new, warm_start=earlier), truth)


@pytest.mark.slow
def test_a_fit_saves_tuning_where_a_normal_is_poor(monkeypatch):
    monkeypatch.setattr(constants, "LEAST_GAIN", np.inf)  # whitened, it would be normal
    model = (case := builders()["banana"]()).model
    cold = pmr.RestoreStep(model=model).plan
    warm = pmr.RestoreStep(model=model, warm_start=run(model, plan=cold)).plan
    assert warm.history["calls_per_tour"].iloc[0] < 3 < cold.history["calls_per_tour"].iloc[0]
    assert warm.history["calls"].sum() < cold.history["calls"].sum() / 2
    assert_evidence(run(model, plan=warm), case.log_evidence)


@pytest.mark.parametrize("function", [pmr.evidence, pmr.diagnose])
def test_bad_input_is_refused_before_any_run(function, bimodal, monkeypatch):
    monkeypatch.setattr(pmr.second_opinion, "sample", None)
    with pytest.raises(pmr.RestoreError, match="model=model"):
        function(two_mode_fit(0.3))
    for draws in {"z": np.ones(SHAPE)}, {"x": np.ones((*SHAPE, 3))}:
        with pytest.raises(ValueError, match="not those of `model`"):
            function(fit_of(**draws), model=bimodal)
    with pytest.raises(ValueError, match="at least 10 draws"):
        function(fit_of(x=np.ones((2, 3, 2))), model=bimodal)
    with pytest.raises(TypeError, match=r"must be the `pm\.Model`"):
        function(two_mode_fit(0.3), model="bimodal")


def test_a_warm_start_of_another_model_is_refused(bimodal):
    with pytest.raises(ValueError, match="has none of them"):
        run(bimodal, warm_start=fit_of(z=np.ones(SHAPE)))
    with pytest.raises(TypeError, match="`warm_start` must be"):
        run(bimodal, warm_start={"x": 1.0})
