import signal

import matplotlib
import pymc as pm
import pytest
from helpers import draw, normal_mean, run, two_modes
from hypothesis import settings

import pymc_restore as pmr

matplotlib.use("Agg")
# A shell's background job ignores Ctrl-C, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def standard():
    with pm.Model() as model:
        pm.Normal("x")
    return model


@pytest.fixture(scope="session")
def bimodal():
    return two_modes()


@pytest.fixture(scope="session")
def bimodal_step(bimodal):
    return pmr.RestoreStep(model=bimodal)


@pytest.fixture(scope="session")
def bimodal_draws(bimodal, bimodal_step):
    return draw(bimodal, bimodal_step, chains=4)


@pytest.fixture(scope="session")
def bimodal_path(bimodal, bimodal_step):
    return run(bimodal, plan=bimodal_step.plan, keep_path=True)


@pytest.fixture(scope="session")
def conjugate():
    return normal_mean()
