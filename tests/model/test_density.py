"""Our density is PyMC's, also far into the tails, and huge negative numbers reject."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from catalogue import REALS
from helpers import assert_evidence, assert_mean, interpreted, run, values
from hypothesis import example, given
from hypothesis import strategies as st
from posteriors.simulated import BlackBox
from scipy import stats

from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.target import Target

# Each of these is finite in the tails only if a stabilising rewrite applies.
LINKED = {
    "beta binomial": lambda: pm.Binomial("y1", 7, pm.Beta("a", 0.02, 0.03), observed=7),
    "logistic": lambda: pm.Bernoulli("y2", pm.math.sigmoid(pm.Cauchy("b", 0, 1)), observed=0),
    "geometric": lambda: pm.Geometric("y3", pm.Uniform("c"), observed=[3, 1]),
    "softmax": lambda: pm.Categorical("y4", logit_p=pm.Normal("d", shape=3), observed=[0, 2]),
    "simplex": lambda: pm.Multinomial("y5", 3, pm.Dirichlet("e", [0.1, 0.2]), observed=[3, 0]),
    "count": lambda: pm.Poisson("y6", pm.math.exp(pm.Normal("f", 0, 50)), observed=2),
    "softplus": lambda: pm.Potential("y7", -pt.log(1 + pt.exp(pm.Normal("g", 0, 50)))),
    "log sum": lambda: pm.Potential("y8", pt.log(pt.exp(pm.Normal("h", shape=(2, 2))).sum())),
}
BUILDERS = LINKED | {name: lambda n=name: getattr(pm, n)("x", **REALS[n]) for name in REALS}
FAR = st.sampled_from([1, 10, 40, 200, 800]).flatmap(lambda size: st.floats(-size, size))


@cache
def both_densities(names, native):
    with pm.Model() as model:
        for name in names:
            BUILDERS[name]()
    return (Target if native else interpreted)(model), model.compile_logp(mode=python_mode())


def assert_same_density(target, theirs, numbers):
    layout = target.layout
    state = np.clip(np.resize(numbers, layout.size), layout.lower, layout.upper)
    with np.errstate(all="ignore"):
        expected = theirs(layout.to_point(layout.to_flat(state)))
    if -1e30 < expected < np.inf:
        assert target.evaluate(state[None])[0] == pytest.approx(expected, rel=1e-7)
    elif expected == -np.inf:
        assert not target.evaluate(state[None])[0] > -np.inf


@pytest.mark.parametrize(
    "name", [*LINKED, *(pytest.param(name, marks=pytest.mark.slow) for name in REALS)]
)
@given(numbers=st.lists(FAR, min_size=1, max_size=4))
@example(numbers=[45.0, -50.0])
@example(numbers=[-300.0, 250.0])
def test_the_density_is_pymcs(name, numbers):
    assert_same_density(*both_densities((name,), native=False), numbers)


@pytest.mark.slow
@given(numbers=st.lists(st.floats(-60, 60), min_size=1, max_size=13))
@example(numbers=[45.0, 50.0, 2.0])
def test_the_native_density_is_pymcs(numbers):
    assert_same_density(*both_densities(tuple(LINKED)[:4], native=True), numbers)


def test_native_outputs_of_every_shape_are_joined_in_order():
    with pm.Model(coords={"side": range(2)}) as model:
        pm.Normal("x", dims="side")
    target, states = Target(model), np.array([[1.0, 2.0], [3.0, -1.0]])
    np.testing.assert_allclose(target.evaluate(states), stats.norm.logpdf(states).sum(axis=1))
    (x,) = target.values
    function = target.compile([pt.outer(x, x + 1).T, x[::-1], (x > 1).sum(), x.sum()], 8)
    pointer, out = function.pointer(), np.zeros(8)
    function.native._cfunc.ctypes(
        *(np.ctypeslib.as_ctypes(array) for array in (states[0], out, pointer.link))
    )
    np.testing.assert_array_equal(out, [2, 4, 3, 6, 2, 1, 1, 3])


def walled(fill, black_box):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        if black_box:
            pm.Potential("wall", BlackBox(lambda x: 0.0 if x[0] > 1 else fill)(x))
        else:
            pm.Potential("wall", pt.switch(x[0] > 1, 0, fill))
    return model


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("fill", [-1e35, -1e99, -1e300, -np.finfo(float).max])
def test_a_huge_negative_number_is_minus_infinity(fill, black_box):
    states = np.random.default_rng(0).normal(0.5, 2, (50, 2))
    expected = np.where(states[:, 0] > 1, stats.norm.logpdf(states).sum(axis=1), -np.inf)
    np.testing.assert_allclose(interpreted(walled(fill, black_box)).evaluate(states), expected)


@pytest.mark.parametrize("black_box", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_wall_of_huge_negative_numbers_is_sampled_right(black_box):
    idata = run(walled(-1e300, black_box), cores=1)
    assert_mean(values(idata, "x")[..., 0], stats.truncnorm(1, np.inf).mean())
    assert_evidence(idata, stats.norm.logsf(1) * black_box)  # in the graph it is a constraint


def test_an_error_far_out_is_a_nan_that_can_be_judged():
    def fragile(x):
        raise OverflowError

    with pm.Model() as model:
        pm.Potential("p", BlackBox(fragile)(pm.HalfCauchy("x", 1)))
    target = interpreted(model)
    assert np.isnan(target.evaluate(np.array([[35.0]]))[0])
    with pytest.raises(OverflowError):
        target.evaluate(np.array([[3.0]]))
