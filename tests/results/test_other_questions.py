"""The recipes of that page, against exact answers."""

import numpy as np
import pytest
from helpers import LIMIT
from scipy import special, stats
from test_project import ROOT, code_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recipe():
    pytest.importorskip("simuk")
    exec(code_of(ROOT / "docs" / "recipes" / "other-questions.md"), names := {})
    return names


def test_a_group_that_is_left_out(recipe):
    y = np.ravel(list(recipe["scores"].values()))
    covariance = 9 + np.kron(np.eye(3), np.ones((3, 3))) + 0.25 * np.eye(9)
    rest, whole = (stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(y[:n]) for n in (6, 9))
    assert abs(recipe["held_out"] - (whole - rest)) < LIMIT * recipe["held_out_se"] < 0.05


def test_a_rare_event(recipe):
    found = recipe["rare"]
    assert abs(found.log_evidence - stats.norm.logsf(10 / 3**0.5)) < LIMIT * found.se < 0.1


def test_loo_of_an_ode(recipe):
    rates = np.linspace(0.2, 0.45, 2001)
    terms = stats.norm.logpdf(recipe["seen"], 5 * np.exp(-rates[:, None] * recipe["times"]), 0.2)
    joint = terms.sum(axis=1) + stats.lognorm.logpdf(rates, 1, scale=np.exp(-1))
    truth = (special.logsumexp(joint) - special.logsumexp(joint[:, None] - terms, axis=0)).sum()
    error = (terms.sum(axis=1) ** 2 @ special.softmax(joint) / 4000) ** 0.5  # an upper bound
    assert abs(recipe["loo"].elpd - truth) < LIMIT * error < 0.5


def test_the_ranks_of_simulated_truths_are_uniform(recipe):
    ranks = np.ravel(recipe["ranks"])
    assert ranks.size == 20 and stats.kstest((ranks + 0.5) / 201, "uniform").pvalue > 0.001
