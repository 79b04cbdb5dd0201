"""What `pm.sample` accepts is accepted, and no run loses its draws in building the output."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, draw, interpreted, run, values
from pytensor.raise_op import Assert
from scipy import stats

import pymc_restore as pmr
from pymc_restore.model.atoms import refuse_point_masses
from pymc_restore.model.checks import unnormalised_variables
from pymc_restore.model.prior import flat_draws, prior_graph
from pymc_restore.model.support import read_layout
from pymc_restore.output.container import dataset

pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension", "ignore:.*experimental")


@pytest.fixture(scope="module")
def pmd():
    return pytest.importorskip("pymc.dims")


@pytest.mark.slow
def test_a_model_of_the_dims_module(pmd):
    seen = np.array([0.5, -1.0])
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        level = pmd.Normal("level", dims="site")
        pmd.Deterministic("total", level.sum("site"))
        pmd.HalfNormal("spare")
        pmd.Normal("y", level, 1, observed=pmd.Data("seen", seen, dims=("site",)))
    first = draw(model)
    for idata in (first, run(model, regeneration=first), run(model, regeneration="prior")):
        assert_mean(idata["posterior"]["level"].sel(site="south"), -0.5)
        assert_mean(values(idata, "total"), -0.25)
        assert_evidence(idata, stats.norm(0, np.sqrt(2)).logpdf(seen).sum())


def test_the_dims_module_gets_the_same_checks(pmd):
    with pm.Model(coords={"a": range(3), "b": range(2)}) as model:
        pmd.Beta("share", 2, 2, dims=("b", "a"))
        pmd.Uniform("bounded", -1, 2, dims="a")
        pmd.TruncatedNormal("cut", lower=1, dims="b")
        pmd.Weibull("life", 2, 1)
        pmd.ZeroSumNormal("effect", core_dims="a", dims=("a", "b"))
        weights = pmd.Dirichlet("weights", pmd.as_xtensor(np.ones(3), dims=("a",)), core_dims="a")
        pmd.Categorical("label", weights, core_dims="a", dims="b")
        pmd.Flat("level", dims="b")
        assert unnormalised_variables(model) == ["level"]
        assert read_layout(model, model.initial_point()).n_tables == 2


def test_a_point_mass_in_the_dims_module_is_refused(pmd):
    if not hasattr(pmd, "Censored"):
        pytest.skip("this PyMC has no Censored with dims")
    with pm.Model() as model:
        pmd.Censored("floor", pmd.Normal.dist(), lower=0)
    with pytest.raises(pmr.RestoreError, match=r"\['floor'\] have point masses"):
        refuse_point_masses(model)


def test_the_dims_module_has_gradients_and_prior_draws(pmd):
    with pm.Model(coords={"a": range(2)}) as model:
        pmd.Normal("x", 1, 2, dims="a")
    target, gradient = interpreted(model), np.zeros((1, 2))
    assert target.enable_gradient()
    target.evaluate(np.array([[3.0, 0.0]]), gradient)
    np.testing.assert_allclose(gradient, [[-0.5, 0.25]])
    graph = prior_graph(model, many=False)
    one, other = (flat_draws(graph, np.random.default_rng(0), 300) for _ in range(2))
    np.testing.assert_array_equal(one, other)
    assert stats.kstest(one[:, 1], stats.norm(1, 2).cdf).pvalue > 1e-4


def with_extras(add, coords=None):
    """The density of `conjugate`, whose compiled code is then reused, with more outputs."""
    with pm.Model(coords=coords) as model:
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("y", mu, 1, observed=np.array([1.2, 0.4, 2.1, 1.7]))
        add(mu)
    return model


@pytest.mark.parametrize("name", ["jump", "side"])
def test_a_repeated_dim_and_one_called_jump(name):
    table = np.array([[1.0, 2.0], [3.0, 4.0]])
    model = with_extras(
        lambda mu: pm.Deterministic("table", mu * table, dims=(name, name)), {name: ["l", "r"]}
    )
    idata, mean = run(model, keep_path=True), 5.4 / 4.25
    assert idata["posterior"]["table"].dims == ("chain", "draw", name, name)
    row = pmr.summary(idata).loc["table[r, l]"]
    assert abs(row["mean"] - 3 * mean) < 4 * row["mcse_regen"] < 0.2
    average = pmr.path_average(idata, "table")
    assert (abs(average.mean - mean * table) < 4 * average.se).all()
    assert idata["restore_path"][name].values.tolist() == ["l", "r"]
    assert pmr.plot_path(idata, "mu").has_data()
    for output in (idata, run(model)):
        assert pmr.plot_density(output, "mu").has_data()


def test_a_state_called_jump_in_a_path_of_ones_own():
    idata = pmr.to_inference_data({"jump": [1.0, 2.0]}, [3.0, 1.0], tours=[0, 1])
    assert pmr.path_average(idata, "jump").mean == 1.25


def test_a_deterministic_that_fails_costs_only_its_own_values():
    def add(mu):
        pm.Deterministic("checked", Assert("too far")(pt.cast(mu, "int64"), mu < 2.5))
        pm.Deterministic("ragged", pt.zeros(2 + (mu < 0.2)))

    with pytest.warns(pmr.RestoreWarning, match="could not be computed") as caught:
        idata = run(with_extras(add), 300)
    assert sum("too far" in str(warning.message) for warning in caught) == 1
    mu = values(idata, "mu")
    assert (mu >= 2.5).any() and (mu < 0.2).any()
    np.testing.assert_array_equal(
        values(idata, "checked"), np.where(mu < 2.5, np.trunc(mu), np.nan)
    )
    np.testing.assert_array_equal(np.isnan(values(idata, "ragged")[..., 0]), mu < 0.2)


@pytest.mark.parametrize(
    ("shapes", "coords", "dims"),
    [
        ({"a": (3,)}, {"d": ["x", "y"]}, {"a": ["d"]}),
        ({"a": (3,), "b": (2,)}, {}, {"a": ["d"], "b": ["d"]}),
        ({"a": (3,), "a_dim_0": ()}, {}, {}),
        ({"a": (3,)}, {}, {"a": ["draw"]}),
        ({"draw": ()}, {}, {}),
    ],
)
def test_labels_that_do_not_fit_are_replaced(shapes, coords, dims):
    arrays = {
        name: np.random.default_rng(0).random((2, 5, *shape)) for name, shape in shapes.items()
    }
    with pytest.warns(pmr.RestoreWarning, match="dim"):
        found = dataset(arrays, coords=coords, dims=dims)
    for kept, array in zip(found.data_vars.values(), arrays.values(), strict=True):
        np.testing.assert_array_equal(kept, array)


@pytest.mark.parametrize(
    "door", [pmr.RestoreStep, pmr.sample, pmr.sample_exact, pmr.sample_diffusion]
)
def test_a_model_in_first_place_is_explained(door, conjugate):
    with pytest.raises(TypeError, match="`model=`"):
        door(conjugate)
