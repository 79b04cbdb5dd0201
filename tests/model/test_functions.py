"""Models from a nested sampler's two functions, and the values that a likelihood derives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_evidence, assert_mean, assert_same, draw, run, values
from scipy import stats

import pymc_restore as pmr

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")
LOG_EVIDENCE = np.log(1 / 20) + stats.norm.logpdf(2, 0, 2**0.5)


def prior_transform(u):
    return np.stack([20 * u[..., 0] - 10, stats.norm.ppf(u[..., 1])], axis=-1)


class Likelihood:
    """a is Normal(1, 1) and b is Normal(1, 1/2), a posteriori."""

    def __init__(self):
        self.points = []

    def __call__(self, x):
        self.points += [row.tobytes() for row in np.atleast_2d(x)]
        residuals = x - [1, 2]
        chi2 = (residuals**2).sum(axis=-1)
        return -0.5 * chi2 - np.log(2 * np.pi), {"chi2": chi2, "residuals": residuals}


def built(likelihood=None, **options):
    return pmr.model_from_functions(
        likelihood or Likelihood(), prior_transform, ["a", "b"], **options
    )


def calls_of(idata):
    return sum(idata["posterior"].attrs[f"restore_{x}_calls"] for x in ("tuning", "sampling"))


@pytest.fixture(scope="module")
def whole():
    likelihood = Likelihood()
    return likelihood, run(built(likelihood), 300, cores=1)


def test_the_draws_and_the_evidence_are_right_and_named(whole):
    idata = whole[1]
    assert list(idata["posterior"].data_vars) == ["a", "b", "chi2", "residuals"]
    assert_mean(values(idata, "a"), 1)
    assert_mean((values(idata, "b") - 1) ** 2, 0.5)
    assert_evidence(idata, LOG_EVIDENCE)
    assert {"a", "b"} <= set(pmr.modes(idata).columns)


def test_derived_values_are_those_of_the_draws_and_cost_no_call(whole):
    likelihood, idata = whole
    residuals = np.stack([values(idata, "a") - 1, values(idata, "b") - 2], axis=-1)
    np.testing.assert_allclose(values(idata, "residuals"), residuals)
    np.testing.assert_allclose(values(idata, "chi2"), (residuals**2).sum(axis=-1))
    assert len(likelihood.points) == calls_of(idata)
    in_sampling = likelihood.points[idata["posterior"].attrs["restore_tuning_calls"] :]
    assert len(set(in_sampling)) == len(in_sampling)


def test_batches_and_workers_give_the_same_values(whole):
    assert_same(run(built(vectorized=True), 300, cores=1), whole[1])
    with ThreadPoolExecutor(2) as executor:  # whose workers have copies of the model
        idata = run(built(), 300, executor=executor)
    assert_same(idata, whole[1])
    assert calls_of(idata) < 1.1 * calls_of(whole[1])


def test_a_checkpoint_keeps_the_derived_values(whole, tmp_path):
    run(built(), 300, cores=1, checkpoint=tmp_path / "run")
    idata = run(built(likelihood := Likelihood()), 300, cores=1, checkpoint=tmp_path / "run")
    assert_same(idata, whole[1])
    assert len(likelihood.points) < 100  # those that check the function


def test_var_names_may_name_a_derived_value():
    idata = run(built(likelihood := Likelihood()), 50, cores=1, var_names=["a", "chi2"])
    assert list(idata["posterior"].data_vars) == ["a", "chi2"]
    assert len(likelihood.points) == calls_of(idata)
    with pytest.raises(ValueError, match=r"chi3.*chi2"):
        run(built(), cores=1, var_names=["chi3"])


def test_the_step_has_them_among_its_stats():
    step = pmr.RestoreStep(model=(model := built()))
    assert list(step.plan.modes.columns) == ["mass", "hits", "a", "b"]
    idata = draw(model, step, 100, tune=0)
    np.testing.assert_allclose(idata["sample_stats"]["residuals[0]"], values(idata, "a") - 1)


def test_a_transform_may_return_a_dict():
    model = pmr.model_from_functions(lambda p: -p["rate"], lambda u: {"rate": 5 * u[0]}, ["rate"])
    assert_evidence(run(model, 300, cores=1), np.log((1 - np.exp(-5)) / 5))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1, prior_transform, ["a"]), TypeError, "`log_likelihood` must be a function"),
        ((sum, prior_transform, 2), TypeError, "list of strings"),
        ((sum, prior_transform, ["a", "a"]), ValueError, "once"),
        ((sum, prior_transform, ["a", "b", "c"]), ValueError, "each of the 3 `names`"),
        ((lambda x: (0.0, {"s": "text"}), prior_transform, ["a", "b"]), TypeError, "'s'"),
        ((lambda x: (0.0, {str(x): 1}), prior_transform, ["a", "b"]), ValueError, "same names"),
        ((lambda x: (0.0, 1.0), prior_transform, ["a", "b"]), ValueError, r"\(value, dict\)"),
    ],
)
def test_mistakes_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        run(pmr.model_from_functions(*arguments), cores=1)
