"""Small models with exact answers, and assertions in standard errors."""

import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from posteriors.simulated import BlackBox
from scipy import stats

import pymc_restore as pmr
from pymc_restore._compat import from_groups
from pymc_restore._compat import group as read_group
from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.target import Target

STORED = Path(__file__).parent / "stored"
LIMIT = 4  # standard errors


def draw(model, step=None, draws=1000, **options):
    """Run pm.sample quietly, with a RestoreStep unless another is given."""
    defaults = dict(
        chains=2, cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False
    )
    return pm.sample(
        draws, step=step or pmr.RestoreStep(model=model), model=model, **defaults | options
    )


def run(model, draws=1000, sampler=pmr.sample, **options):
    """Run one of our own samplers quietly."""
    return sampler(draws, model=model, **dict(random_seed=1, progressbar=False) | options)


@contextmanager
def ignoring_problems():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.RestoreWarning)
        yield


def interpreted(model):
    """Return a target that runs in Python, which is far quicker to build than a native one."""
    return Target(model, {"mode": python_mode()})


def assert_refused(path, model, message, **options):
    """A checkpoint is refused, and left as it was."""
    before = path.read_bytes()
    with pytest.raises(pmr.RestoreError, match=message):
        run(model, checkpoint=path, **options)
    assert path.read_bytes() == before


def environment(**variables):
    """Return the environment for a child process that imports what the tests do."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables


def values(idata, name):
    return idata["posterior"][name].values


def with_stats(idata, **stats):
    """Return output with some stats set, or dropped if they are None."""
    old = read_group(idata, "sample_stats")
    new = old.drop_vars([f"restore_{name}" for name in stats], errors="ignore")
    for name, x in stats.items():
        if x is not None:
            new[f"restore_{name}"] = xr.zeros_like(old["restore_tour"]) + x
    return from_groups(posterior=read_group(idata, "posterior"), sample_stats=new)


def z_score(series, truth):
    """Distance of a mean from the truth, by ArviZ's error bar, which owes nothing to ours."""
    series = np.asarray(series, dtype=float)
    error = az.mcse(xr.Dataset({"x": (("chain", "draw"), series)}))["x"].item()
    return abs(series.mean() - truth) / error


def assert_mean(series, truth):
    assert z_score(series, truth) < LIMIT
    # An error bar that is wide enough would pass anything.
    assert az.ess(np.asarray(series, dtype=float)) > 100


def assert_evidence(idata, truth):
    found = pmr.evidence(idata)
    assert abs(found.log_evidence - truth) < LIMIT * found.se < 0.5


def assert_case(case, idata):
    for quantity in case.quantities.values():
        assert_mean(quantity.of(idata["posterior"]), quantity.mean)
    if case.log_evidence is not None:
        with ignoring_problems():  # flat priors
            assert_evidence(idata, case.log_evidence)


def assert_same(one, other, groups=("posterior", "sample_stats")):
    for group in groups:
        assert set(one[group].data_vars) == set(other[group].data_vars)
        for name, array in one[group].data_vars.items():
            np.testing.assert_array_equal(array, other[group][name], err_msg=name)


def two_modes(black_box=False):
    """Two bivariate normals with masses 0.3 and 0.7, and a log evidence of -2."""

    def log_density(x, math):
        left = np.log(0.3 / (2 * np.pi * 0.25)) - 2 * ((x + 3) ** 2).sum()
        right = np.log(0.7 / (2 * np.pi)) - 0.5 * ((x - 3) ** 2).sum()
        return math.logaddexp(left, right) - 2

    with pm.Model() as model:
        x = pm.Normal("x", 0, 5, shape=2)
        density = (
            BlackBox(lambda x: log_density(x, np))(x) if black_box else log_density(x, pm.math)
        )
        pm.Potential("shape", density - pm.logp(pm.Normal.dist(0, 5), x).sum())
    return model


def assert_two_modes(idata):
    x = values(idata, "x")[..., 0]
    assert_mean(x < -1, 0.3 * stats.norm.cdf(4) + 0.7 * stats.norm.cdf(-4))
    assert_mean((np.abs(x) - 3) ** 2, 0.3 * 0.25 + 0.7)
    assert_evidence(idata, -2)


def normal_mean(y=(1.2, 0.4, 2.1, 1.7)):
    with pm.Model() as model:
        data = pm.Data("data", np.array(y))
        mu = pm.Normal("mu", 0, 2)
        pm.Deterministic("twice", 2 * mu)
        pm.Normal("y", mu, 1, observed=data, shape=data.shape)
    return model


def assert_normal_mean(idata, y=(1.2, 0.4, 2.1, 1.7)):
    variance = 1 / (0.25 + len(y))
    mu = values(idata, "mu")
    assert_mean(mu, variance * sum(y))
    assert_mean((mu - variance * sum(y)) ** 2, variance)
    assert_evidence(idata, stats.multivariate_normal(cov=np.eye(len(y)) + 4).logpdf(y))
