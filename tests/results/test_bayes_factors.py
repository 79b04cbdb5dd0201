"""The recipe for the standard Bayes factors, against quadrature."""

import numpy as np
import pytest
from helpers import LIMIT
from scipy import special, stats
from test_project import ROOT, code_of

pytestmark = pytest.mark.slow
ANGLES = (np.arange(400) + 0.5) / 400  # a Cauchy effect's quantiles, which are equally likely


@pytest.fixture(scope="module")
def recipe():
    exec(code_of(ROOT / "docs" / "recipes" / "bayes-factors.md"), names := {})
    return names


def assert_factor(table, name, log_factor):
    assert abs(table["log_bayes_factor"][name] - log_factor) < LIMIT * table["dse"][name] < 0.06
    assert not table["warning"].any()


def test_the_t_test(recipe):
    sd, size = np.exp(np.arange(-2, 3, 0.01))[:, None], stats.cauchy(0, 2**-0.5).ppf(ANGLES)
    effect = sum(stats.norm.logpdf(y, size * sd, sd) for y in recipe["gains"])
    null = sum(stats.norm.logpdf(y, 0, sd) for y in recipe["gains"])
    truth = special.logsumexp(effect, b=1 / size.size) - special.logsumexp(null)
    assert_factor(recipe["t_table"], "effect", truth)


def test_the_anova_its_inclusion_factors_and_its_average(recipe):
    """The mean is integrated exactly, and the factors are orthogonal."""
    y, codes = recipe["scores"] - recipe["scores"].mean(), recipe["codes"]
    sd, size = np.exp(np.arange(-2, 2, 0.01)), stats.cauchy(0, 0.5).ppf(ANGLES)[:, None]
    null = sd ** (1 - y.size) * np.exp(-y @ y / (2 * sd**2))
    gain = {k: np.exp(size * (x @ y) / sd - size**2 * (x @ x) / 2) for k, x in codes.items()}
    dose, diet = gain["dose"].mean(0), gain["diet"].mean(0)
    masses = {
        "null": null,
        "dose": null * dose,
        "diet": null * diet,
        "dose + diet": null * dose * diet,
    }
    masses = {name: x.sum() for name, x in masses.items()}
    for name in list(masses)[1:]:
        assert_factor(recipe["table"], name, np.log(masses[name] / masses["null"]))
    odds = (masses["dose"] + masses["dose + diet"]) / (masses["null"] + masses["diet"])
    assert abs(np.log(recipe["inclusion"]["dose"] / odds)) < LIMIT * recipe["table"]["dse"].max()
    mean = (null * (1 + diet) * sd * (size * gain["dose"]).mean(0)).sum() / sum(masses.values())
    assert abs(recipe["averaged"].mean() - mean) < LIMIT * stats.sem(recipe["averaged"]) * 1.5


def test_the_order(recipe):
    steps = np.diff(np.eye(3), axis=0)
    mean, cov = steps @ recipe["means"] / 1.09, 0.09 / 1.09 * steps @ steps.T
    rising = stats.multivariate_normal(-mean, cov, seed=0).cdf(np.zeros(2))
    assert_factor(recipe["order_table"], "rising", np.log(6 * rising))
