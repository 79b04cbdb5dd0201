"""Jump processes that do not leave the target invariant."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_evidence, assert_mean, ignoring_problems, run, values
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import pymc_restore as pmr


@st.composite
def problems(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(2, 8))
    rates = rng.exponential(size=(n, n)) * (rng.random((n, n)) < draw(st.floats(0.1, 1)))
    np.fill_diagonal(rates, 0)
    rates = draw(
        st.sampled_from([rates, rates - np.diag(rates.sum(axis=1)), sparse.csr_array(rates)])
    )
    mu = "minimal" if draw(st.booleans()) else rng.uniform(0.2, 1, n)
    return rates, rng.uniform(0.2, 1, n), {"regeneration": mu, "floor": draw(st.floats(0.1, 2))}


@given(problems())
def test_the_stationary_vector_is_the_target(problem):
    rates, weights, options = problem
    generator = pmr.FiniteProcess(rates, weights, **options).generator()
    (stationary,) = linalg.null_space(generator.T, rcond=1e-12).T
    np.testing.assert_allclose(stationary / stationary.sum(), weights / weights.sum(), rtol=1e-11)


@given(problems())
def test_c_is_the_smallest_that_keeps_the_floor(problem):
    rates, weights, options = problem
    process = pmr.FiniteProcess(rates, weights, **options)
    assert process.kappa.min() == pytest.approx(options["floor"])
    assert pmr.FiniteProcess(
        rates, weights, **options | {"regeneration": "minimal"}
    ).c <= process.c * (1 + 1e-12)
    with pytest.raises(pmr.RestoreError, match="smallest valid"):
        pmr.FiniteProcess(rates, weights, c=0.999 * process.c, **options)


@given(problems(), st.floats(0, 8))
def test_the_distance_to_the_target_decays_at_the_floor(problem, time):
    rates, weights, options = problem
    laws = linalg.expm(time * pmr.FiniteProcess(rates, weights, **options).generator())
    assert np.abs(laws - weights / weights.sum()).sum(axis=1).max() <= 2 * np.exp(
        -time * options["floor"]
    )


@given(problems(), st.booleans())
def test_simulation_agrees(problem, exact):
    rates, weights, options = problem
    with ignoring_problems():
        idata = pmr.FiniteProcess(rates, weights, **options).sample(exact=exact, random_seed=1)
        assert_evidence(idata, np.log(weights.sum()))
    assert_mean(values(idata, "state") == 0, weights[0] / weights.sum())


def test_a_model_as_the_target_of_a_one_way_cycle():
    with pm.Model() as model:
        pm.Binomial("k", 3, pm.math.switch(pm.Bernoulli("flag", 0.25), 0.8, 0.4))
    idata = pmr.FiniteProcess(np.roll(np.eye(8), 1, axis=1), model).sample(random_seed=1)
    assert_mean(values(idata, "k"), 1.5)
    assert_mean(values(idata, "flag"), 0.25)
    assert_evidence(idata, 0)


@pytest.mark.parametrize(
    ("rates", "weights", "message"),
    [
        (np.ones((2, 3)), [1, 1], "square"),
        ([[0, -1], [1, 0]], [1, 1], "not negative"),
        ([[0.5, 0.5], [0.5, 0.5]], [1, 1], "sum to zero"),
        ([[0, 1], [1, 0]], [1, 1, 1], "one weight for each"),
        ([[0, 1], [1, 0]], [1, 0], "positive in every state"),
    ],
)
def test_bad_finite_problems(rates, weights, message):
    with pytest.raises(ValueError, match=message):
        pmr.FiniteProcess(rates, weights)


def drifting(shift=1.0):
    """Jumps come at rate exp(x / 2), so they leave from a normal around 1/2."""
    return dict(
        move=lambda x, noise: x / 2 + shift + 0.5 * noise,
        holding_rate=lambda x: pm.math.exp(x / 2),
        log_inflow=lambda x: 1 / 8 + pm.logp(pm.Normal.dist(1.25, np.sqrt(0.5)), x),
    )


@pytest.mark.parametrize("options", [{}, {"regeneration": stats.t(5)}, {"exact": True}])
def test_a_continuous_kernel_with_a_varying_holding_rate(standard, options):
    idata = run(standard, 2000, pmr.sample_jump, **drifting(), **options)
    assert_mean(values(idata, "x"), 0)
    assert_mean(values(idata, "x") ** 2, 1)
    assert_evidence(idata, 0)


def test_a_wrong_inflow_is_refused(standard):
    halved = drifting() | {"log_inflow": lambda x: drifting()["log_inflow"](x) - np.log(2)}
    with pytest.raises(pmr.RestoreError, match="`log_inflow` does not match"):
        run(standard, 100, pmr.sample_jump, **halved)
    with pytest.raises(pmr.RestoreError, match="`log_inflow` does not match"):
        run(standard, 100, pmr.sample_jump, **drifting(shift=0.5))
