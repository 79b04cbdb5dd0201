"""Plain functions as likelihoods."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, assert_same, draw, interpreted, run, values
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special

import pymc_restore as pmr
from pymc_restore.model.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


def counts(function, **options):
    """Three events in two hours: the posterior is Gamma(4, 3), and the evidence 3! / 3^4."""
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1)
        pm.Potential("likelihood", pmr.black_box(function, rate, 2.0, **options))
    return model


def log_like(rate, hours):
    return 3 * np.log(rate) - hours * rate


def gradient(rate, hours):
    return 3 / rate - hours, -rate


def test_batches_give_the_draws_of_single_calls():
    sizes = []

    def counted(rate, hours):
        sizes.append(len(rate))
        return log_like(rate, hours)

    single = run(counts(log_like), 300, cores=1)
    assert_mean(values(single, "rate"), 4 / 3)
    assert_evidence(single, special.gammaln(4) - 4 * np.log(3))
    assert_same(single, run(counts(counted, vectorized=True), 300, cores=1))
    assert max(sizes) >= 100


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_gradient_is_that_of_the_same_graph(vectorized):
    model = counts(log_like, gradient=gradient, vectorized=vectorized)
    found = model.compile_dlogp(mode="FAST_COMPILE")({"rate_log__": np.array(0.3)})
    assert found == pytest.approx([4 - 3 * np.exp(0.3)])
    assert interpreted(model).enable_gradient()
    assert not interpreted(counts(log_like)).enable_gradient()


class Cube(Op):
    """As a library would write an operation that numba cannot compile."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3

    def pullback(self, inputs, outputs, cotangents):
        return [3 * inputs[0] ** 2 * cotangents[0]]

    L_op = pullback


@pytest.mark.parametrize("few_operations", [0, 1000], ids=["compiled around", "interpreted"])
def test_an_op_with_a_gradient_is_right_and_counted(few_operations, monkeypatch):
    monkeypatch.setattr("pymc_restore.model.code.graph._FEW_OPERATIONS", few_operations)
    with pm.Model() as model:
        pm.Potential("cubes", -(Cube()(pm.Flat("x", shape=2)) ** 2).sum())
    target, x, found = Target(model), np.array([[1.0, -2.0]]), np.empty((1, 2))
    assert target.enable_gradient() and not target.native
    assert target.evaluate(x, found) == pytest.approx(-65) and target.meter.spent == 1
    assert found == pytest.approx(-6 * x**5)
    assert bool(target.logged[0]._function._around) == (few_operations == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "stat"), [({}, "nstep_in"), ({"gradient": gradient}, "energy")]
)
def test_pymcs_own_samplers_take_it(options, stat):
    model = counts(log_like, **options)
    step = pm.NUTS(model=model) if options else None
    idata = pm.sample(
        500, step=step, model=model, chains=2, cores=1, random_seed=1, progressbar=False
    )
    assert stat in idata["sample_stats"]
    assert_mean(values(idata, "rate"), 4 / 3)


@pytest.mark.parametrize("sampler", ["restore", "metropolis"])
def test_it_is_never_called_outside_the_prior(sampler):
    def strict(x, n):
        assert 0.2 <= x <= 1 and n >= 0
        return 0.0

    with pm.Model() as model:
        x, n = pm.Uniform("x", 0, 1, default_transform=None), pm.Poisson("n", 1)
        pm.Potential("wall", pt.switch(x < 0.2, -np.inf, 0.0))
        pm.Potential("likelihood", pmr.black_box(strict, x, n))
        step = (
            pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
            if sampler == "metropolis"
            else None
        )
    idata = draw(model, step, 1500) if step else run(model, 300, cores=1)
    assert_mean(values(idata, "x"), 0.6)


def test_a_function_may_change_its_arguments():
    def in_place(x):
        x -= 1
        return -x @ x

    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("twice", pmr.black_box(in_place, x) + pmr.black_box(in_place, x))
    assert interpreted(model).evaluate(np.zeros((1, 2))) == pytest.approx(-4 - np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda *_: np.zeros(5), {}, ValueError, r"shape \(5,\)\. Sum the terms"),
        (lambda *_: None, {}, TypeError, "a log likelihood, but it returned None"),
        (lambda *_: 1j, {}, TypeError, "returned 1j"),
        (lambda *_: 0.0, {"vectorized": True}, ValueError, r"each row, of shape \(3,\)"),
        (log_like, {"gradient": lambda *_: 1.0}, TypeError, "each of the 2 inputs"),
        (log_like, {"gradient": lambda *_: ([1, 2], 0)}, ValueError, "a gradient like each input"),
    ],
)
def test_a_wrong_result_is_explained(function, options, error, message):
    target = interpreted(counts(function, **options))
    states = np.arange(3.0)[:, None]
    with pytest.raises(error, match=message):
        target.evaluate(states, np.empty((3, 1)) if target.enable_gradient() else None)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1.0, log_like), {}, "before its inputs"),
        ((log_like,), {}, "inputs after it"),
        ((log_like, 1.0), {"gradient": True}, "`gradient` must be a function"),
    ],
)
def test_wrong_arguments_are_explained(arguments, options, message):
    with pytest.raises(TypeError, match=message):
        pmr.black_box(*arguments, **options)


def test_a_box_that_is_left_out_of_the_model_is_warned_of():
    with pm.Model() as model:
        box = pmr.black_box(lambda x: -(x**2), pm.Normal("x"))
    with pytest.warns(pmr.RestoreWarning, match="not part of the model"):
        pmr.RestoreStep(model=model)
    with model:
        pm.Potential("likelihood", box)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmr.RestoreWarning)
        pmr.RestoreStep(model=model)
