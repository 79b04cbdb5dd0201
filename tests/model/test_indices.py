"""Compiled code keeps within every table, whatever the data or the unknowns index."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, ignoring_problems, run, values
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_restore as pmr
from pymc_restore.model.target import Target

ROOTS = np.sqrt(np.arange(40.0))
TABLE = np.sqrt(np.arange(1.0, 13)).reshape(4, 3)


def in_a_scan(table, k):
    steps = pytensor.scan(
        lambda i, total, x: total / 2 + x[i, 0],
        [k],
        [pt.zeros((), "float64")],
        [table],
        return_updates=False,
    )
    return steps[-1]


def changed(table, k, how):
    table = table.copy()
    how(table, k)
    return (table * TABLE).sum()


# Each form of indexing, in PyTensor and in NumPy.
FORMS = {
    "read": (lambda x, k: x[k].sum(),) * 2,
    "scalar": (lambda x, k: x[k[0], 1] + x[2, k[1]],) * 2,
    "last axis": (lambda x, k: x[1:, k].sum(),) * 2,
    "two axes": (lambda x, k: x[k, k[::-1]].sum(),) * 2,
    "one twice": (lambda x, k: x[k, k].sum(),) * 2,
    "new axis": (lambda x, k: x[None, :, k].sum(),) * 2,
    "shifted": (lambda x, k: x[k - 2, 0].sum(),) * 2,
    "set": (
        lambda x, k: (x[k].set(2.0) * TABLE).sum(),
        lambda x, k: changed(x, k, lambda y, i: y.__setitem__(i, 2.0)),
    ),
    "increment": (
        lambda x, k: (x[k, 1].inc(1.0) * TABLE).sum(),
        lambda x, k: changed(x, k, lambda y, i: np.add.at(y, (i, 1), 1.0)),
    ),
    "scan": (in_a_scan, lambda x, k: x[k[0], 0] / 2 + x[k[1], 0]),
}


def indexed(form, index):
    with pm.Model() as model:
        mean = FORMS[form][0](pm.Normal("size", 1, 0.2) * TABLE, index())
        pm.Normal("y", mean, 5, observed=4.0)
    return model


def expected(form, k, size=1.1):
    try:
        mean = FORMS[form][1](size * TABLE, np.array(k))
    except IndexError:
        return -np.inf
    return stats.norm.logpdf(size, 1, 0.2) + stats.norm.logpdf(4, mean, 5)


@pytest.mark.parametrize(
    "form", [pytest.param(x, marks=[pytest.mark.slow] * (x != "read")) for x in FORMS]
)
def test_an_index_from_unknowns_gives_zero_density_beyond_its_table(form):
    target = Target(indexed(form, lambda: pm.DiscreteUniform("k", -(10**8), 10**8, shape=2)))
    assert target.native and target.enable_gradient()
    pairs = list(itertools.product([-(10**8), *range(-6, 7), 10**8], repeat=2))
    states = np.column_stack([pairs, np.full(len(pairs), 1.1)])
    truth = np.array([expected(form, k) for k in pairs]) - 2 * np.log(2e8 + 1)
    np.testing.assert_allclose(target.evaluate(states), truth)
    np.testing.assert_allclose(target.evaluate(states, np.empty(states.shape)), truth)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from(list(FORMS)),
    st.lists(st.integers(-5, 5) | st.just(10**8), min_size=2, max_size=2),
)
def test_an_index_from_data_gives_numpys_answer_or_a_clear_error(form, k):
    model = indexed(form, lambda: pm.Data("county", np.zeros(2, int)))
    pm.set_data({"county": np.array(k)}, model=model)
    if (truth := expected(form, k)) > -np.inf:
        assert Target(model).evaluate(np.array([[1.1]]))[0] == pytest.approx(truth)
    else:
        with pytest.raises(pmr.RestoreError, match="county"):
            run(model)


def test_raw_ids_are_refused_by_name():
    with pm.Model() as model:
        county = pm.Data("county", np.repeat([0, 1, 2], 4))
        pm.Normal("y", pm.Normal("a", 0, 3, shape=3)[county], observed=np.zeros(12))
        pm.set_data({"county": np.repeat([101, 205, 90_210_000], 4)})
    with pytest.raises(
        pmr.RestoreError, match="county has the value 101, but its table has 3 rows"
    ):
        run(model)


@pytest.mark.slow
def test_a_histogram_of_latent_counts():
    with pm.Model() as model:
        k = pm.Poisson("k", 3, shape=3)
        pm.Normal("y", pt.zeros(40)[k].inc(1.0) @ ROOTS, 0.4, observed=4.4)
    grid = np.indices([40] * 3)
    terms = stats.poisson.pmf(grid, 3).prod(0) * stats.norm.pdf(4.4, ROOTS[grid].sum(0), 0.4)
    assert_evidence(run(model), np.log(terms.sum()))


@pytest.mark.parametrize("bounded", [False, True])
def test_mass_against_the_end_of_a_table_is_named_unless_the_model_ends_there_too(bounded):
    y = np.array([1.1, 1.9, 1.4])
    with pm.Model() as model:
        k = pm.Poisson("count", 3, shape=3)
        pm.Normal("y", pt.as_tensor(ROOTS[:4])[k], 1.0, observed=y)
        if bounded:
            pm.Potential("fit", pt.switch(k < 4, 0.1, -np.inf))
    with ignoring_problems():
        problems = pmr.diagnose(idata := run(model)).problems
    assert [x[:19] for x in problems] == ["An index from count"] * (not bounded)
    odds = stats.poisson.pmf(np.arange(4), 3) * stats.norm.pdf(y[0], ROOTS[:4])
    assert_mean(values(idata, "count")[..., 0], np.arange(4) @ odds / odds.sum())


MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])


def own_chain(length):
    def logp(state, _):
        return np.log(0.5) + pt.log(pt.as_tensor(MOVES)[state[:-1], state[1:]]).sum()

    options = dict(signature="(n)->(n)", dtype="int64", shape=length, initval=np.zeros(length, int))
    return pm.CustomDist("state", np.zeros(length), logp=logp, **options)


def library_chain(length):
    chain = pytest.importorskip("pymc_extras.distributions").DiscreteMarkovChain
    return chain("state", P=MOVES, init_dist=pm.Categorical.dist([0.5, 0.5]), shape=(length,))


@pytest.mark.slow
@pytest.mark.parametrize(("chain", "length"), [(own_chain, 12), (library_chain, 12)])
def test_a_latent_whose_support_is_only_in_its_table(chain, length):
    y = np.random.default_rng(0).normal(2.0 * (np.arange(length) // 4 % 2))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("size", 2, 1) * chain(length), 1, observed=y)
    sizes = np.arange(-4, 8, 0.01)
    forward = 0.005 * stats.norm.pdf(sizes, 2, 1)[:, None]
    for value in y:
        forward = (forward * stats.norm.pdf(value, sizes[:, None] * [0, 1])) @ MOVES
    assert_evidence(run(model), np.log(forward.sum()))
