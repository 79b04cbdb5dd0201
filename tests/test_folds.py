"""Sampling one copy of a symmetric posterior."""

import itertools
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    LIMIT,
    assert_case,
    assert_evidence,
    assert_mean,
    assert_same,
    draw,
    run,
    values,
    z_score,
)
from hypothesis import given
from hypothesis import strategies as st
from posteriors import frontier
from scipy import integrate, special, stats

import pymc_restore as pmr
from pymc_restore.backends.pymc.model import Target
from pymc_restore.driver.checkpoint import load
from pymc_restore.driver.plan import unwrap
from pymc_restore.symmetry.families import Angles, Relabelling, Rotation
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.discover.exact import find_families

STORED = Path(__file__).parent / "stored"
CENTRES = np.array([-2.0, 0.0, 3.0])
seeds = st.integers(0, 2**32 - 1)


def kinds(fold):
    return [(type(family), family.members.shape) for family in fold.families]


def fold_of(step):
    return unwrap(step.plan).pace.process.fold


@given(seeds, st.integers(2, 5), st.floats(0, 30))
def test_the_weights_of_all_labellings_average_one(seed, count, sharpness):
    rng = np.random.default_rng(seed)
    members = rng.permutation(2 * count).reshape(count, 2)
    family = Relabelling(members, rng.normal(size=(2, 1)), np.array([sharpness]))
    state = rng.normal(size=(1, 2 * count))
    copies = np.vstack([family.act(element, state) for element in family.elements()])
    weights = np.exp(Fold((family,)).log_weights(copies))
    assert weights.mean() == pytest.approx(1)
    assert np.exp(Fold((family,)).log_weights(family.fold(state))) == pytest.approx(weights.max())


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (5, 2)])
def test_the_weights_of_all_rotations_average_one(count, rank):
    rng, n = np.random.default_rng(count), 100_000
    members = np.arange(3 * count).reshape(count, 3)
    family = Rotation(members, rng.normal(size=(3, rank)), np.array([3.0, 2.0, 1.0])[:rank])
    turns = stats.ortho_group(count, seed=1).rvs(n) if count > 1 else rng.choice([-1, 1], (n, 1, 1))
    copies = family.act(turns, np.tile(rng.normal(size=3 * count), (n, 1)))
    weights = np.exp(Fold((family,)).log_weights(copies))
    assert abs(weights.mean() - 1) < LIMIT * stats.sem(weights) < 0.1
    assert weights.std() > 0.1  # or any constant would pass


@given(seeds)
def test_the_weights_of_all_whole_turns_add_up_to_the_jacobian(seed):
    rng = np.random.default_rng(seed)
    family = Angles(np.array([[0, 1]]), np.array([[1.0, 0], [-1, 1]]), rng.uniform(0, 6, 2))
    shares = rng.uniform(0.01, 0.99, 2)
    copies = 2 * np.pi * (shares + np.array(list(itertools.product(range(-6, 7), repeat=2))))
    total = np.exp(Fold((family,)).log_weights(copies)).sum()
    assert total == pytest.approx(1 / np.prod(2 * np.pi * shares * (1 - shares)))


def three_labels(tilt=None):
    """Every order of three centres is a mode. The log evidence is zero without a `tilt`."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5, shape=3)
        orders = np.array(list(itertools.permutations(CENTRES)))
        modes = pt.logsumexp(pm.logp(pm.Normal.dist(orders, 0.3), x).sum(axis=1)) - np.log(6)
        pm.Potential("modes", modes - pm.logp(pm.Normal.dist(0, 5), x).sum())
        if tilt:
            pm.Potential("tilt", tilt(x))
    return model


def assert_three_labels(idata):
    x = values(idata, "x")
    for order in itertools.permutations(range(3)):
        assert_mean((np.argsort(x) == order).all(axis=-1), 1 / 6)
    assert_mean(((np.sort(x) - CENTRES) ** 2).mean(axis=-1), 0.09)
    assert_evidence(idata, 0)


@pytest.fixture(scope="module")
def labelled():
    model = three_labels()
    return model, pmr.RestoreStep(model=model)


def test_a_relabelling_is_folded_and_all_its_modes_are_listed(labelled):
    model, step = labelled
    assert kinds(fold_of(step)) == [(Relabelling, (3, 1))]
    assert_three_labels(idata := draw(model, step))
    table = pmr.modes(idata)
    assert len(table) == 6
    assert table["copy_of"].nunique() == 1
    x = values(idata, "x").reshape(-1, 3)
    np.testing.assert_allclose(
        idata["sample_stats"]["restore_logp"].values.ravel(), Target(model).evaluate(x)
    )


def test_draws_that_stay_folded_are_noticed(labelled, monkeypatch):
    monkeypatch.setattr(Relabelling, "unfold", lambda self, states, noise: states)
    x = values(draw(*labelled), "x")
    assert z_score(x[..., 0], CENTRES.mean()) > 10 * LIMIT


def test_a_weight_that_does_not_average_one_is_noticed(monkeypatch):
    monkeypatch.setattr(Relabelling, "log_constant", np.log(5))
    found = pmr.evidence(draw(three_labels()))
    assert abs(found.log_evidence) > 2 * LIMIT * found.se


def test_a_folded_run_is_the_same_on_any_workers_and_when_resumed(labelled, tmp_path):
    model, groups = labelled[0], ["posterior", "sample_stats", "restore_path"]
    whole = run(model, 300, cores=2, keep_path=True)
    run(model, 120, cores=1, keep_path=True, checkpoint=tmp_path / "run.npz")
    assert load(tmp_path / "run.npz").pace.process.fold
    assert_same(run(model, 300, keep_path=True, checkpoint=tmp_path / "run.npz"), whole, groups)
    with ProcessPoolExecutor(2) as executor:
        assert_same(run(model, 300, keep_path=True, executor=executor), whole, groups)


def test_a_stored_checkpoint_with_a_fold_still_resumes(labelled, tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint-format-2-folded.npz", tmp_path))
    stored = load(path).ledgers[0].blocks[0].pieces[0].states
    idata = run(labelled[0], 2000, checkpoint=path)
    np.testing.assert_array_equal(values(idata, "x")[0, : len(stored)], stored)
    assert_three_labels(idata)


def test_a_symmetry_that_fails_only_at_the_mass_is_not_folded():
    model = three_labels(lambda x: pt.switch(((x - CENTRES) ** 2).sum() < 0.3, np.log(3), 0))
    step = pmr.RestoreStep(model=model)
    assert not fold_of(step)
    idata, extra = draw(model, step), 2 * stats.chi2(3).cdf(0.3 / 0.09)
    assert_mean((np.diff(values(idata, "x")) > 0).all(axis=-1), (1 + extra) / (6 + extra))
    assert_evidence(idata, np.log(1 + extra / 6))


def test_a_slight_asymmetry_is_no_symmetry():
    states = np.random.default_rng(0).normal(0, 3, (50, 3))
    for tilt, expected in (None, [(Relabelling, (3, 1))]), (lambda x: 1e-3 * x[0], []):
        target = Target(three_labels(tilt))
        assert kinds(find_families(target, states, target.evaluate(states))) == expected


def sphere():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=3)
        pm.Normal("radius", pt.sqrt((x**2).sum()), 0.05, observed=4)
    return model


def test_a_rotation_is_folded():
    step = pmr.RestoreStep(model=(model := sphere()))
    assert kinds(fold_of(step)) == [(Rotation, (3, 1))]
    idata, radii = draw(model, step), np.linspace(3, 5, 2001)
    density = stats.chi(3, scale=3).pdf(radii) * stats.norm.pdf(4, radii, 0.05)
    x = values(idata, "x")
    radius = np.linalg.norm(x, axis=-1)
    assert_mean(radius, density @ radii / density.sum())
    for j in range(3):  # each coordinate of a point on a sphere is uniform
        assert_mean(x[..., j] > radius / 2, 0.25)
    assert_evidence(idata, np.log(integrate.trapezoid(density, radii)))


@pytest.mark.parametrize("seed", range(4))
def test_rounding_errors_do_not_cut_a_sphere_into_modes(seed):
    assert len(pmr.RestoreStep(model=sphere(), rng=seed).plan.modes) == 1


def phases():
    with pm.Model() as model:
        a = pm.Uniform("a", 0, 2 * np.pi, shape=2)
        pm.Potential("phases", 200 * pt.cos(a[0] - a[1] - 1) + pt.cos(a[1] - 0.2) - 200)
    return model


def test_angles_are_folded():
    step = pmr.RestoreStep(model=(model := phases()))
    assert kinds(fold_of(step)) == [(Angles, (1, 2))]
    a = values(idata := draw(model, step), "a")
    assert ((a > 0) & (a < 2 * np.pi)).all()
    assert_mean(np.cos(a[..., 1] - 0.2), special.i1(1) / special.i0(1))
    assert_mean(np.cos(a[..., 0] - a[..., 1] - 1), special.i1e(200) / special.i0e(200))
    assert_evidence(idata, np.log(special.i0e(200) * special.i0(1)))


@pytest.mark.slow
@pytest.mark.parametrize("build", [three_labels, sphere, phases])
def test_the_gradient_of_a_folded_density(build):
    target = Target(model := build())
    target.enable_gradient()
    fold = fold_of(pmr.RestoreStep(model=model))
    states = np.random.default_rng(0).uniform(0.5, 3, (5, target.layout.size))
    gradients, steps = np.empty(states.shape), 1e-6 * np.eye(target.layout.size)
    with target.folded(fold):
        target.evaluate(states, gradients)
        slopes = [target.evaluate(states + h) - target.evaluate(states - h) for h in steps]
    np.testing.assert_allclose(gradients, np.transpose(slopes) / 2e-6, rtol=1e-3, atol=1e-2)


def test_a_symmetry_of_the_slab_does_not_hide_a_spike_inside_it():
    """The spike is too small to show at any draw of the prior or of the slab."""
    case = frontier.spike_in_slab()
    step = pmr.RestoreStep(model=case.model, rng=1)
    assert not fold_of(step)
    assert_case(case, draw(case.model, step))
