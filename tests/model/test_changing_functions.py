"""Black boxes that change, fail, are random, or return what they should not."""

import itertools
import resource
import signal

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean, draw, ignoring_problems, interpreted, run, values

import pymc_restore as pmr


def box(function, prior=lambda: pm.Normal("x", 0, 3), **options):
    with pm.Model() as model:
        pm.Potential("likelihood", pmr.black_box(function, prior(), **options))
    return model


def two_peaks(x):
    return np.logaddexp(-0.5 * ((x + 3) / 0.2) ** 2, -0.5 * ((x - 3) / 0.2) ** 2)


@pytest.mark.parametrize("failure", [np.nan, -np.inf, -1e100])
@pytest.mark.parametrize("stop", [400, None], ids=["journal", "checkpoint"])
def test_a_file_from_before_a_bug_was_fixed_is_named(tmp_path, failure, stop):
    calls, path = itertools.count(), tmp_path / "run"

    def buggy(x):
        if next(calls) == stop:
            raise KeyboardInterrupt
        return two_peaks(x) if x < 0 else failure

    with ignoring_problems():
        try:
            run(box(buggy), 30, cores=1, checkpoint=path)
        except KeyboardInterrupt:
            assert stop
    before = path.read_bytes()
    with pytest.raises(pmr.RestoreError, match=f"checkpoint {path} is stale"):
        run(box(two_peaks), cores=1, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("room", [0, 10, 60])
def test_a_journal_whose_header_met_a_full_disk_starts_again(tmp_path, room):
    calls, path = itertools.count(), tmp_path / "run"

    def interrupted(x):
        if next(calls) == 50:
            raise KeyboardInterrupt
        return -0.5 * x**2

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.warns(pmr.RestoreWarning, match="written"), pytest.raises(KeyboardInterrupt):
            run(box(interrupted), cores=1, checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.stat().st_size == room
    assert_mean(values(run(box(interrupted), 200, cores=1, checkpoint=path), "x") ** 2, 0.9)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_reused_step_sees_a_changed_closure():
    centre = 1.0
    model = box(lambda x: -0.5 * (x - centre) ** 2)
    step = pmr.RestoreStep(model=model)
    plan = step.plan
    assert_mean(values(draw(model, step, 300, tune=0), "x"), 0.9)
    assert step.plan is plan
    centre = 2.0
    assert_mean(values(draw(model, step, 300, tune=0), "x"), 1.8)


def test_a_masked_result_is_refused():
    with pytest.raises(TypeError, match="masked"):
        run(box(lambda x: np.ma.log(np.atleast_1d(x)).sum() - x), cores=1)


@pytest.mark.parametrize(
    "prior", [lambda: pm.Normal("x", 0, 3), lambda: pm.Poisson("x", 2)], ids=["real", "integer"]
)
def test_a_random_function_is_named_early(prior):
    rng, calls = np.random.default_rng(0), itertools.count()

    def noisy(x):
        next(calls)
        return -0.5 * (x - 1) ** 2 + (x > 1) * rng.normal()

    with pytest.raises(pmr.RestoreError, match="is random"):
        run(box(noisy, prior), cores=1)
    assert next(calls) < 100


@pytest.mark.parametrize("everywhere", [True, False])
def test_infinity_is_not_called_nan(everywhere):
    with pytest.raises(pmr.RestoreError, match=r"\+inf at x="):
        run(box(lambda x: np.inf if everywhere or x > 1 else -(x**2)), cores=1)


@pytest.mark.parametrize("error", [NameError, KeyError])
def test_a_bug_is_not_taken_for_overflow(error):
    def broken(x):
        raise error("a typo")

    with pytest.raises(error, match="a typo"):
        run(box(broken, lambda: pm.LogNormal("x", 69, 1)), cores=1)


def test_a_row_that_overflows_leaves_the_rest_of_its_batch():
    def likelihood(x):
        if (x > np.exp(45)).any():
            raise OverflowError
        return -np.log(x)

    target = interpreted(box(likelihood, lambda: pm.LogNormal("x", 40, 1), vectorized=True))
    found = target.evaluate(np.array([[40.0], [50.0], [41.0]]))
    assert np.isnan(found[1]) and found[0] - found[2] == pytest.approx(1.5)
