"""What is done for speed changes no answer: inlined mathematics, remembered graphs, plugins."""

import subprocess
import sys

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, environment, run
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op
from scipy import stats

from pymc_restore.jit.calling import evaluate, make_density
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.target import Target

SIZE = 67  # a vectorised loop, and a remainder
FUNCTIONS = {
    "exp": pt.exp,
    "expm1": pt.expm1,
    "log": pt.log,
    "log1p": pt.log1p,
    "sin": pt.sin,
    "cos": pt.cos,
    "tanh": pt.tanh,
}
SPECIAL = [0.0, -1.0, 1.0, 5e-324, 1e-310, 1e-17, -745.0, -800.0, 709.7, 710.0, np.pi, 1e308]


@pytest.fixture(scope="module")
def compiled():
    with pm.Model() as model:
        pm.Flat("x", shape=SIZE)
    target = Target(model)
    (x,) = model.value_vars
    # The last element is for the infinities and NaN, which a state cannot hold.
    extended = pt.concatenate([x, pt.as_tensor([np.inf, -np.inf, np.nan]) * (1 + x[0] ** 2)])
    function = target.compile(
        [f(extended) for f in FUNCTIONS.values()], len(FUNCTIONS) * (SIZE + 3)
    )
    assert function.native

    def call(values):
        density = make_density(target.layout, function, None, target.initial)
        density = density._replace(out=np.zeros(len(FUNCTIONS) * (SIZE + 3)))
        evaluate(target.layout, density, values[None])
        return density.out.reshape(len(FUNCTIONS), -1)

    return call


@given(st.integers(0, 2**32), st.sampled_from([-300, -20, -3, 0, 1, 2, 6, 12, 300]))
def test_inlined_functions_are_within_rounding_of_numpys(compiled, seed, power):
    values = np.random.default_rng(seed).normal(size=SIZE) * 10.0**power
    values[: len(SPECIAL)] = SPECIAL
    extended = np.append(values, [np.inf, -np.inf, np.nan])
    for name, found in zip(FUNCTIONS, compiled(values)):
        with np.errstate(all="ignore"):
            truth = getattr(np, name)(extended)
        lost = np.isfinite(extended) & (np.abs(extended) > 1e15) & (name in ("sin", "cos"))
        np.testing.assert_allclose(found[~lost], truth[~lost], 1e-15, 1e-323, err_msg=name)
        assert (np.abs(found[lost]) <= 1).all()


@pytest.fixture(scope="module")
def compiled_power():
    with pm.Model() as model:
        pm.Flat("x", shape=(2, SIZE))
    (x,) = model.value_vars
    function = Target(model).compile([x[0] ** x[1]], SIZE).native

    def call(bases, exponents):
        out = np.empty(SIZE)
        assert function.finishes(np.append(bases, exponents), out, function.link())
        return out

    return call


@given(st.integers(0, 2**32))
def test_inlined_powers_are_as_exact_as_their_exponents(compiled_power, seed):
    rng, odd = np.random.default_rng(seed), [np.inf, -np.inf, np.nan, 2, -3, 0.5, 2.0**52 + 2]
    pairs = rng.normal(size=(2, SIZE)) * 10.0 ** rng.integers(-3, 4, (2, SIZE))
    special = rng.choice(SPECIAL + odd, pairs.shape)
    bases, exponents = np.where(rng.random(pairs.shape) < 0.6, special, pairs)
    found = compiled_power(bases, exponents)
    with np.errstate(all="ignore"):
        truth = bases**exponents
        rounding = 5e-16 * (2 + np.abs(np.log(np.abs(truth))).clip(max=750))
        close = np.isfinite(truth) & (np.abs(found - truth) <= rounding * np.abs(truth) + 1e-322)
    np.testing.assert_array_equal(found[~close], truth[~close])


@pytest.mark.parametrize("axis", [0, -1])
def test_the_gradient_of_a_join_is_split_where_it_was_joined(axis):
    weights = np.random.default_rng(0).normal(size=(6, 6))
    with pm.Model() as model:
        shapes = [(n, 6) if axis == 0 else (6, n) for n in (1, 2, 3)]
        parts = [pm.Flat(name, shape=shape) for name, shape in zip("abc", shapes)]
        pm.Potential("fit", pt.sin(weights * pt.concatenate(parts, axis)).sum())
    target, gradient = Target(model), np.empty((1, 36))
    assert target.enable_gradient() and target.native
    target.evaluate(np.ones((1, 36)), gradient)
    truth = np.split(weights * np.cos(weights), [1, 3], axis)
    np.testing.assert_allclose(gradient[0], np.concatenate(truth, axis=None))


@pytest.mark.parametrize("rows, inner, columns", [(7, 3, 4), (30, 2, 1)])
def test_small_products_and_their_gradients_are_right(rows, inner, columns):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(rows, inner)), rng.normal(size=(rows, columns))
    with pm.Model() as model:
        pm.Potential("fit", (y * pt.tanh(x @ pm.Flat("w", shape=(inner, columns)))).sum())
    target, w = Target(model), rng.normal(size=(inner, columns))
    assert target.enable_gradient() and target.native
    gradient = np.empty((1, w.size))
    logp = target.evaluate(w.reshape(1, -1), gradient)
    np.testing.assert_allclose(logp, (y * np.tanh(x @ w)).sum())
    np.testing.assert_allclose(gradient[0], (x.T @ (y / np.cosh(x @ w) ** 2)).ravel())


@given(st.integers(0, 10**6), st.sampled_from(["float64", "float32", "int64", "int8", "bool"]))
def test_the_interpreter_agrees_with_pytensor(seed, dtype):
    a, b, rng = pt.dmatrix(), pt.vector(dtype=dtype), np.random.default_rng(seed)
    outputs = [pt.add(a, b, b), pt.mul(b, a, b), pt.second(b, a), pt.second(a, b), a.copy()]
    outputs += [a**b, b / a, pt.maximum(a, b), pt.log(a), pt.exp(b), pt.sigmoid(a), pt.round(a)]
    inner = OpFromGraph([a, b], [a * b, pt.switch(a > 0, a, b)])
    outputs += [*inner(a + 1, b), pt.switch(b, a, -np.inf), pt.logsumexp(a, axis=0)]
    arrays = rng.normal(0, 3, (2, 5)), rng.uniform(0, 30, 5).astype(dtype)
    interpreter = Interpreter([a, b], outputs)
    assert interpreter.is_flat
    with np.errstate(all="ignore"):
        expected = interpreter._linked(*arrays)
    for found, wanted in zip(interpreter(*arrays), expected):
        rounding = 1e-6 if wanted.dtype == "float32" else 1e-14
        np.testing.assert_allclose(found, wanted, rounding, strict=True)


def test_a_graph_is_remembered_only_if_every_number_is_the_same():
    def code(sd):
        with pm.Model() as model:
            pm.Normal("x", 0, sd)
        return Target(model)._value.native

    assert code(1.5) is code(1.5) and code(1.5) is not code(1.5 + 1e-9)
    for sd in (2.0, 3.0):
        with pm.Model() as model:
            pm.Normal("x", 0, sd)
        assert Target(model).evaluate(np.ones((1, 1))) == pytest.approx(stats.norm.logpdf(1, 0, sd))


FIRST_RUN = """
from helpers import assert_normal_mean, normal_mean, run
from pymc_restore.kernels.move import _PLUGINS
from pymc_restore.search.optimiser import optimise_many

assert_normal_mean(run(normal_mean(), cores=2))
compiled = [f.__name__ for f in _PLUGINS.values() if f.signatures]
print(compiled, sum(optimise_many.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_first_run_compiles_one_kernel_and_is_helped_by_another_core(tmp_path):
    empty = environment(NUMBA_CACHE_DIR=str(tmp_path))
    child = subprocess.run([sys.executable, "-c", FIRST_RUN], env=empty, capture_output=True)
    assert child.stdout.decode().strip() == f"['walk_move'] {int(sys.platform == 'linux')}"


def test_callees_leave_no_symbol_for_other_code_to_link_to():
    with pm.Model() as model:
        pm.NormalMixture("y", [0.3, 0.7], pm.Normal("centre", shape=2), 1, observed=[0.5, 1, 2])
    library = Target(model)._value.native._cfunc._library
    module = library._get_module_for_linking()
    linkages = {f.linkage.name for f in module.functions if not f.is_declaration}
    assert "private" in linkages and "internal" not in linkages


class OnlyNumba(Op):
    __props__ = ()
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        raise NotImplementedError


def test_an_op_that_has_only_numba_code_is_sampled():
    from pytensor.link.numba.dispatch import numba_funcify

    numba_funcify.register(OnlyNumba)(
        lambda *_, **__: numba.njit(lambda x: np.asarray(2 * x.item()))
    )
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("twice", OnlyNumba()(pm.Normal("x"))), observed=1.0)
    assert_evidence(run(model), stats.norm.logpdf(1, 0, 5**0.5))
