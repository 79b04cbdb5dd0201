"""The default evidence is over the prior's own integral, and improper priors cancel or refuse."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, draw, ignoring_problems, run
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore.model.constraints import is_constraint
from pymc_restore.model.prior_model import prior_part

slow = pytest.mark.slow
RING = np.roll(np.eye(8, dtype=int), 1, 1) + np.roll(np.eye(8, dtype=int), -1, 1)
RISING = np.array([-1.5, -0.5, 0.5, 1.5])
FREE = stats.norm.logpdf(RISING, 0, np.hypot(1, 0.4)).sum()


def means(order):
    with pm.Model() as model:
        options = {"transform": pm.distributions.transforms.ordered} if order == "transform" else {}
        mu = pm.Normal("mu", shape=4, initval=RISING, **options)
        if order == "constraint":
            pm.Potential("rising", pt.switch(pt.all(mu[1:] > mu[:-1]), 0, -np.inf))
        pm.Normal("y", mu, 0.4, observed=RISING)
    return model


def chance_of_rising():
    steps = np.diff(np.eye(4), axis=0)
    posterior = stats.multivariate_normal(
        -steps @ RISING / 1.16, 0.16 / 1.16 * steps @ steps.T, seed=0
    )
    return posterior.cdf(np.zeros(3))


@pytest.mark.parametrize(
    ("order", "sample"), [pytest.param("transform", run, marks=slow), ("constraint", draw)]
)
def test_an_order_is_a_part_of_the_prior_wherever_the_evidence_shows(order, sample, tmp_path):
    idata, truth = sample(means(order)), FREE + np.log(24 * chance_of_rising())
    idata.to_netcdf(tmp_path / "run.nc")
    idata = az.from_netcdf(tmp_path / "run.nc")
    assert_evidence(idata, truth)
    found = pmr.evidence(idata).log_evidence
    assert special.logsumexp(pmr.modes(idata)["log_evidence"]) == pytest.approx(found)
    assert pmr.plot_evidence(idata).lines[0].get_ydata()[-1] == pytest.approx(found)
    table = pmr.compare({"rising": idata, "free": run(means(None))}, reference="free")
    assert list(table.index) == ["rising", "free"] and not table["warning"].any()
    factor, error = table.loc["rising", ["bayes_factor", "dse"]]
    assert abs(np.log(factor) - truth + FREE) < LIMIT * error and table.loc["free", "dse"] == 0


def test_the_reading_of_a_constraint_is_named_and_can_be_changed():
    idata = run(model := means("constraint"))
    assert "rising counts as a part of the prior" in str(pmr.evidence(idata))
    assert "prior_potentials" in pmr.diagnose(idata).notes[0]
    found = pmr.evidence(idata, model=model, prior_potentials=[])
    assert abs(found.log_evidence - FREE - np.log(chance_of_rising())) < LIMIT * found.se
    assert "rising counts as an observation" in str(found)
    with pytest.raises(ValueError, match=r"'falling'.*'rising'"):
        pmr.evidence(idata, model=model, prior_potentials=["falling"])
    with pytest.raises(TypeError, match="needs the model"):
        pmr.evidence(idata, prior_potentials=[])


@pytest.mark.parametrize(
    ("potential", "constraint"),
    [
        (lambda x: pt.switch(x > 0, 0, -np.inf), True),
        (lambda x: pt.where(x[0] < x[1], -np.inf, 0.0) + pt.switch(x < 9, 0, -np.inf).sum(), True),
        (lambda x: pt.log(pt.switch(x > 0, 1, 0)), True),
        (lambda x: pt.log((x[0] > 0) * (x[1] > 0)), True),
        (lambda x: -1e20 * (x < 0), True),
        (lambda x: pt.switch(x > 0, 0, -5.0), False),
        (lambda x: pt.switch(x > 0, -x, -np.inf), False),
        (lambda x: pt.maximum(1 - 1e9 * x**2, 0), False),
        (lambda x: pt.log((x > 0).sum()), False),
    ],
)
def test_a_constraint_is_known_however_it_is_written(potential, constraint):
    assert is_constraint(potential(pt.vector("x"))) == constraint


def test_a_constraint_on_a_latent_datum_is_an_observation():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("seen", mu, observed=0.0)
        pm.Potential("censored", pt.switch(pm.Normal("unseen", mu) > 1, 0, -np.inf))
    assert prior_part(model)[0] is None
    assert_evidence(run(model), stats.norm.logpdf(0, 0, 2**0.5) + stats.norm.logsf(1, 0, 1.5**0.5))


@slow
def test_a_car_prior_inside_a_custom_dist():
    def field(mu, size):
        return pm.CAR.dist(mu, RING, 0.5, 1.0)

    y = np.linspace(-1, 1, 8)
    with pm.Model() as model:
        x = pm.CustomDist("x", np.zeros(8), dist=field, signature="(n)->(n)")
        pm.Normal("y", x, 1, observed=y)
    cov = np.eye(8) + np.linalg.inv(2 * np.eye(8) - 0.5 * RING)
    assert_evidence(run(model), stats.multivariate_normal(cov=cov).logpdf(y))


@slow
def test_a_target_for_the_error_covers_the_priors():
    assert pmr.evidence(run(means("transform"), target_evidence_se=0.002)).se <= 0.002


def test_a_model_with_no_unknowns_is_exact_and_can_be_compared():
    with pm.Model() as null:
        pm.Binomial("heads", 20, pm.Deterministic("p", pt.as_tensor(0.5)), observed=15)
    with pm.Model() as biased:
        pm.Binomial("heads", 20, pm.Uniform("p"), observed=15)
    fair, exact = run(null), stats.binom.logpmf(15, 20, 0.5)
    assert (pmr.evidence(fair).log_evidence, pmr.evidence(fair).se) == (pytest.approx(exact), 0)
    assert pmr.diagnose(fair).ok and pmr.summary(fair).loc["p", "mean"] == 0.5
    table = pmr.compare({"fair": fair, "biased": run(biased)})
    assert (
        abs(table["log_bayes_factor"]["fair"] - exact - np.log(21)) < LIMIT * table["dse"]["fair"]
    )


def t_test(effect):
    with pm.Model() as model:
        sd = pt.exp(pm.Flat("log_sd"))
        pm.Normal(
            "gain", effect() * sd, sd, observed=[1.2, 2.4, 1.3, 1.3, 0, 1, 1.8, 0.8, 4.6, 1.4]
        )
    return run(model)


def test_a_flat_prior_cancels_only_if_every_model_has_it():
    """The Bayes factor of the default t test is from quadrature."""
    runs = {"null": t_test(lambda: 0), "effect": t_test(lambda: pm.Cauchy("size", 0, 2**-0.5))}
    table = pmr.compare(runs)
    assert abs(table["log_bayes_factor"]["null"] + 2.8483) < LIMIT * table["dse"]["null"]
    assert not table["warning"].any()
    with pytest.warns(pmr.RestoreWarning, match="improper prior of size"):
        table = pmr.compare(runs | {"flat": t_test(lambda: pm.Flat("size"))})
    assert table["weight"].isna().all()
    assert table["bayes_factor"].isna().to_dict() == {"null": False, "effect": False, "flat": True}


def test_improper_priors_of_another_shape_or_family_do_not_cancel():
    marks = set()
    for family, shape in (pm.Flat, 2), (pm.Flat, 2), (pm.Flat, 3), (pm.HalfFlat, 2):
        with pm.Model() as model:
            family("x", shape=shape)
        marks.add(prior_part(model)[1].flat["x"])
    assert len(marks) == 3


@pytest.mark.parametrize("observed", [False, True])
def test_data_inside_potentials_are_not_compared_in_silence(observed):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("y", pm.logp(pm.Normal.dist(x), np.arange(3.0)).sum())
        if observed:
            pm.Normal("z", x, observed=0.0)
    idata = run(model, 200)
    with pytest.warns(pmr.RestoreWarning, match="could not be checked"):
        assert pmr.compare({"one": idata, "other": idata})["warning"].all()


@slow
def test_the_error_bar_covers_single_precision():
    n, offset, rng = 20_000, 1e5, np.random.default_rng(0)
    x = rng.normal(size=n).astype("f4")
    y = (offset + 1 + 0.5 * x + rng.normal(size=n)).astype("f4")
    design, r = np.c_[np.ones(n), x].astype(float), y.astype(float) - offset
    precision, b = design.T @ design + np.eye(2) / 4, design.T @ r
    misfit = r @ r - b @ np.linalg.solve(precision, b)
    truth = -0.5 * (n * np.log(2 * np.pi) + misfit + np.linalg.slogdet(4 * precision)[1])
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Normal("a", offset, 2) + pm.Normal("b", 0, 2) * x, 1, observed=y)
        found = pmr.evidence(run(model))
    assert abs(found.log_evidence - truth) < LIMIT * found.se < 2


@slow
def test_a_centred_icar_gets_a_note():
    with pm.Model() as model:
        field = pm.ICAR("field", RING, pm.HalfNormal("sigma"))
        pm.Normal("y", field, observed=np.linspace(-1, 1, 8))
    with ignoring_problems():
        assert any("(N - 1) log sigma" in note for note in pmr.diagnose(run(model, 100)).notes)
