"""Bayes factors and the normalised evidence, against closed forms."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import LIMIT, STORED, ignoring_problems, normal_mean, run, with_stats
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore._compat import from_groups, group
from pymc_restore.model.prior_model import prior_part

ORDERED = pm.distributions.transforms.ordered
Y = np.array([1.2, 0.4, 2.1, 1.7])
PRIORS = {"vague": (0.0, 9.0), "near": (1.0, 0.5), "usual": (0.0, 2.0)}
EXACT = {
    name: stats.multivariate_normal(np.full(4, mean), np.eye(4) + sd**2).logpdf(Y)
    for name, (mean, sd) in PRIORS.items()
}
SEEDS = 60


@pytest.fixture(scope="module")
def runs():
    found = {}
    for seed, (name, prior) in enumerate(PRIORS.items()):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", *prior), 1, observed=Y)
        found[name] = run(model, 300, chains=SEEDS, random_seed=seed, cores=1)
    return found


def with_data(idata, **observed):
    groups = {name: group(idata, name) for name in ("posterior", "sample_stats")}
    data = xr.Dataset({name: (f"{name}_dim", x) for name, x in observed.items()})
    return from_groups(**groups, **({"observed_data": data} if observed else {}))


def weight_errors(table, weights):
    """Distances of the log odds against the first row from some true ones, in `dse`."""
    found, true = np.log(table["weight"]), np.log([weights[name] for name in table.index])
    return np.abs(found - found.iloc[0] - true + true[0])[1:] / table["dse"][1:]


def test_weights_follow_the_closed_form(runs):
    table = pmr.compare(runs)
    exact = dict(zip(EXACT, special.softmax(list(EXACT.values()))))
    assert (
        " ".join(table) == "rank log_evidence se log_bayes_factor dse bayes_factor weight warning"
    )
    assert list(table.index) == ["near", "usual", "vague"]
    assert list(table["rank"]) == [0, 1, 2]
    assert table["weight"].sum() == pytest.approx(1)
    assert not table["warning"].any()
    assert (weight_errors(table, exact) < LIMIT).all()
    # Weighing by the posterior's height, and not by its integral, is caught.
    heights = {name: np.exp(x["sample_stats"]["restore_logp"].max()) for name, x in runs.items()}
    assert (weight_errors(table, heights) > LIMIT).all()


def test_prior_odds_change_the_weights_and_the_order(runs):
    odds = {"near": 1, "usual": 2, "vague": 100}
    table = pmr.compare(runs, prior_odds=odds)
    assert list(table.index) == ["vague", "near", "usual"]
    assert (weight_errors(table, {x: odds[x] * np.exp(EXACT[x]) for x in odds}) < LIMIT).all()
    assert (weight_errors(table, {x: np.exp(EXACT[x]) for x in odds}) > LIMIT).all()
    factor, error = table.loc["near", ["log_bayes_factor", "dse"]]
    assert abs(factor - EXACT["near"] + EXACT["vague"]) < LIMIT * error


def test_the_error_of_a_bayes_factor_is_calibrated(runs):
    scores = []
    for chain in range(SEEDS):
        table = pmr.compare({name: runs[name].isel(chain=[chain]) for name in ("near", "vague")})
        factor, error = table.loc["vague", ["log_bayes_factor", "dse"]]
        assert error == pytest.approx(np.linalg.norm(table["se"]))
        scores.append((factor - EXACT["vague"] + EXACT["near"]) / error)
    assert abs(np.mean(scores)) < LIMIT / np.sqrt(SEEDS)
    assert abs(np.std(scores) - 1) < LIMIT / np.sqrt(2 * SEEDS)


def test_results_of_evidence_stand_for_runs(runs):
    mixed = runs | {"near": pickle.loads(pickle.dumps(pmr.evidence(runs["near"])))}
    assert pmr.compare(mixed).equals(pmr.compare(runs))


@pytest.mark.parametrize("as_given", [lambda idata: idata, pmr.evidence])
@pytest.mark.parametrize("other", [Y + 1e-9, np.log(Y), Y[:3], np.tile(Y, 2)])
def test_different_data_are_refused(runs, as_given, other):
    pair = {"a": runs["near"], "b": as_given(with_data(runs["usual"], y=other))}
    with pytest.raises(ValueError, match="'a' and 'b' have different observed data"):
        pmr.compare(pair)


@pytest.mark.parametrize("same", [{"z": Y}, {"a": Y[2:], "b": Y[:2]}, {"y": Y.astype("f4")}])
def test_the_same_data_in_another_form_are_accepted(runs, same):
    table = pmr.compare({"a": runs["near"], "b": with_data(runs["usual"], **same)})
    assert not table["warning"].any()


@pytest.mark.parametrize(
    ("data", "message"), [({}, "no `observed_data`"), ({"y": Y[::-1]}, "different orders")]
)
def test_data_that_cannot_be_matched_are_warned_of(runs, data, message):
    with pytest.warns(pmr.RestoreWarning, match=message):
        table = pmr.compare({"a": runs["near"], "b": with_data(runs["usual"], **data)})
    assert table.loc["b", "warning"]


def test_a_doubtful_evidence_is_marked_wherever_it_goes(runs):
    short = runs["usual"].isel(chain=[0], draw=slice(30))
    with ignoring_problems():
        doubtful = pmr.evidence(short)
    assert "not to be trusted: too few tours" in str(doubtful)
    assert "trusted" not in str(pmr.evidence(runs["usual"]))
    for given in (short, doubtful):
        with pytest.warns(pmr.RestoreWarning, match="Model 'short'.*too few tours"):
            table = pmr.compare({"long": runs["near"], "short": given})
        assert table["warning"].to_dict() == {"long": False, "short": True}
    assert any("in doubt" in text.get_text() for text in pmr.plot_compare(table).texts)


def test_bad_arguments_of_compare(runs):
    for bad, error, message in [
        (list(runs.values()), TypeError, "dict of runs"),
        (runs["near"], TypeError, "dict of runs"),
        ({"a": runs["near"]}, ValueError, "two models"),
        (runs | {"b": -3.0}, TypeError, "Model 'b'.*ArviZ output"),
    ]:
        with pytest.raises(error, match=message):
            pmr.compare(bad)
    for odds in ([1, 2, 3], {"near": 1}, dict.fromkeys(runs, 0), dict.fromkeys(runs, "1")):
        with pytest.raises((TypeError, ValueError), match="prior_odds"):
            pmr.compare(runs, prior_odds=odds)
    with pytest.raises(TypeError, match="table"):
        pmr.plot_compare(runs)


def test_the_plot_shows_the_table(runs):
    table = pmr.compare(runs)
    ax = pmr.plot_compare(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert [bar[0].get_xdata()[0] for bar in ax.containers] == list(table["log_bayes_factor"])


def test_an_ordered_prior_is_normalised():
    """The means differ, so the prior's integral is not 1/2, and they share a parent."""
    y, means = np.array([0.7, 0.2]), np.array([1.0, 0.0])
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("level") + means, transform=ORDERED, initval=[-1, 1])
        pm.Normal("y", x, 1, observed=y)
    covariance, step = np.eye(2) + 1, np.array([-1, 1])
    gain = covariance @ np.linalg.inv(covariance + np.eye(2))
    truth = stats.multivariate_normal(means, covariance + np.eye(2)).logpdf(y)
    truth += stats.norm.logcdf(step @ (means + gain @ (y - means)) / np.sqrt(step @ gain @ step))
    log_integral = stats.norm.logcdf(-1 / np.sqrt(2))
    idata = run(model)
    found = pmr.evidence(idata)
    assert (
        pmr.evidence(idata, model=model) == found
        and pmr.diagnose(idata).verdicts["evidence"] == "ok"
    )
    # Release 0.4.0 stored no integral.
    idata = with_stats(idata, format=4, log_prior=None, prior_se=None, unnormalised_x=1)
    with pytest.warns(pmr.RestoreWarning, match="of x does not integrate.*model=model"):
        plain = pmr.evidence(idata)
    assert pmr.evidence(idata, model=model) == found
    assert abs(plain.log_evidence - truth) < LIMIT * plain.se
    assert abs(found.log_evidence - truth + log_integral) < LIMIT * found.se
    assert abs(plain.log_evidence + np.log(2) - truth + log_integral) > LIMIT * found.se
    assert plain.se < found.se < 0.02
    assert plain.doubts and not found.doubts
    assert pmr.diagnose(idata).verdicts["evidence"] == "not normalised"


@pytest.mark.slow
def test_lkj_is_normalised_on_every_pymc():
    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5))
    found = pmr.evidence(run(model))
    assert abs(found.log_evidence) < LIMIT * found.se < 0.1


@pytest.mark.slow
def test_a_density_of_the_users_own_is_normalised():
    with pm.Model() as model:
        first = pm.Normal("first", observed=0.5)
        mu = pm.CustomDist("mu", first, logp=lambda x, at: -((x - at) ** 2) / 8)
        pm.Normal("y", mu, 1, observed=1.0)
    found = pmr.evidence(run(model))
    truth = stats.norm.logpdf(0.5) + stats.norm.logpdf(1, 0.5, np.sqrt(5))
    assert abs(found.log_evidence - truth) < LIMIT * found.se < 0.1


def test_only_finite_priors_and_their_parents_are_integrated():
    with pm.Model() as model:
        options = dict(shape=2, transform=ORDERED, initval=[-1, 1])
        pair = pm.Normal("pair", 0, pm.HalfNormal("spread"), **options)
        pm.Normal("loose", pm.Flat("flat"), **options)
        pm.Normal("y", pm.Normal("child", pair), observed=[0.0, 1.0], total_size=10)
    part, rest = prior_part(model)
    assert [rv.name for rv in part.basic_RVs] == ["spread", "pair"]
    assert rest.unnormalised == ("flat", "loose", "y") and list(rest.flat) == ["flat"]


def test_a_proper_prior_changes_nothing_and_another_model_is_refused(runs):
    assert pmr.evidence(runs["usual"], model=normal_mean()) == pmr.evidence(runs["usual"])
    for idata, model in (runs["vague"], normal_mean()), (runs["usual"], normal_mean(Y + 1)):
        with pytest.raises(ValueError, match="does not have the log density"):
            pmr.evidence(idata, model=model)
    with pytest.raises(TypeError, match="`model`"):
        pmr.evidence(runs["usual"], model="usual")


def test_output_of_format_1_is_compared_and_normalised(bimodal, bimodal_draws):
    stored = az.from_netcdf(STORED / "output-format-1.nc")
    assert pmr.evidence(stored, model=bimodal) == pmr.evidence(stored)
    with pytest.warns(pmr.RestoreWarning, match="could not be checked"):
        table = pmr.compare({"then": stored, "now": bimodal_draws})
    assert abs(table["log_bayes_factor"].iloc[1]) < LIMIT * table["dse"].iloc[1]
