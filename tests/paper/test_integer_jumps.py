"""Jump processes on unbounded integers that do not leave the target invariant."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, run, values, z_score
from scipy import stats

import pymc_restore as pmr
from pymc_restore.paper.design import Designer


def jump(model, draws=2000, **options):
    return run(model, draws, pmr.sample_jump, **options)


@pytest.fixture(scope="module")
def counts():
    with pm.Model() as model:
        pm.Poisson("x", 3)
    return model


def births(step=1):
    """The rate is that of a process that only ever counts up by one, and has no invariant law."""
    return dict(
        move=lambda x, noise: x + step, log_inflow=lambda x: pm.logp(pm.Poisson.dist(3), x - 1)
    )


@pytest.mark.parametrize("options", [{}, {"regeneration": None}, {"exact": True}])
def test_a_pure_birth_process(counts, options):
    idata = jump(counts, **births(), **options)
    x = values(idata, "x")
    assert x.dtype.kind == "i"
    for count in range(7):
        assert_mean(x == count, stats.poisson.pmf(count, 3))
    assert_mean(x, 3)
    assert_evidence(idata, 0)


def test_a_wrong_rate_is_refused_and_would_be_noticed(counts, monkeypatch):
    with pytest.raises(pmr.RestoreError, match="does not match where `move` lands"):
        jump(counts, **births(step=2))
    monkeypatch.setattr(Designer, "_check_inflow", lambda *_: None)
    assert z_score(values(jump(counts, **births(step=2)), "x"), 3) > LIMIT


def test_moves_must_give_whole_numbers(counts):
    with pytest.raises(ValueError, match="whole numbers"):
        jump(counts, **births(step=0.7))


@pytest.mark.slow
def test_a_real_a_flag_and_an_integer_of_either_sign():
    with pm.Model() as model:
        pm.Normal("z")
        pm.CustomDist("n", logp=lambda n: -abs(n) + np.log(np.tanh(0.5)), dtype="int64")
        pm.Bernoulli("flag", 0.3)

    def move(x, noise):
        step = pt.switch(noise[1] < stats.norm.ppf(0.8), 1, -1)
        return pt.stack([x[0] / 2 + noise[0], x[1] + step, 1 - x[2]])

    def log_inflow(x):
        walk = pt.logaddexp(np.log(0.8) - abs(x[1] - 1), np.log(0.2) - abs(x[1] + 1))
        others = pm.logp(pm.Normal.dist(0, 1.25**0.5), x[0]) + pt.log(0.3 + 0.4 * x[2])
        return walk + np.log(np.tanh(0.5)) + others

    idata = jump(model, move=move, log_inflow=log_inflow)
    n = values(idata, "n")
    assert_mean(n, 0)
    assert_mean(n**2, stats.dlaplace(1).var())
    assert_mean(values(idata, "flag"), 0.3)
    assert_mean(values(idata, "z") ** 2, 1)
    assert_evidence(idata, 0)


@pytest.mark.slow
def test_a_flow_that_comes_down_from_infinity_is_refused():
    """Deaths at rate 1 / p carry the same flow at every level, so its total is infinite."""
    with pm.Model() as model:
        pm.Geometric("x", 0.5)
    options = dict(
        move=lambda x, noise: x - 1,
        holding_rate=lambda x: pt.switch(x > 1, 2**x, 0),
        log_inflow=lambda x: 0 * x,
    )
    with pytest.raises(pmr.RestoreError, match="infinite mean"):
        jump(model, **options)
