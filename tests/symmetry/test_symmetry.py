"""A symmetry in the state: its weights, its elements, how it is guessed, and wrong guesses."""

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
    STORED,
    assert_case,
    assert_evidence,
    assert_mean,
    assert_same,
    draw,
    interpreted,
    run,
    values,
    z_score,
)
from hypothesis import given
from hypothesis import strategies as st
from posteriors import frontier
from scipy import integrate, special, stats

import pymc_restore as pmr
from pymc_restore.jit.calling import evaluate
from pymc_restore.jit.density import COPY
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.plan.view import unwrap
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates
from pymc_restore.run.checkpoint import load
from pymc_restore.symmetry.aim import Sights, aim
from pymc_restore.symmetry.compiled import IMPLIED
from pymc_restore.symmetry.families import Angles, Relabelling, Rotation, Signs
from pymc_restore.symmetry.group import Symmetry
from pymc_restore.symmetry.guess import guess_symmetry

CENTRES = np.array([-2.0, 0.0, 3.0])
seeds = st.integers(0, 2**32 - 1)


def kinds(symmetry):
    return [(type(family), family.members.shape) for family in symmetry.families]


def symmetry_of(step):
    return unwrap(step.plan).pace.process.symmetry


@given(seeds, st.integers(2, 5), st.floats(0, 30))
def test_the_weights_of_all_labellings_average_one(seed, count, sharpness):
    rng = np.random.default_rng(seed)
    members = rng.permutation(2 * count).reshape(count, 2)
    family = Relabelling(members, rng.normal(size=(2, 1)), np.array([sharpness]))
    state = rng.normal(size=(1, 2 * count))
    copies = np.vstack([family.act(element, state) for element in family.elements()])
    weights = np.exp(Symmetry((family,)).log_weights(copies))
    assert weights.mean() == pytest.approx(1)
    assert np.exp(Symmetry((family,)).log_weights(family.canonical(state))) == pytest.approx(
        weights.max()
    )


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (5, 2)])
def test_the_weights_of_all_rotations_average_one(count, rank):
    rng, n = np.random.default_rng(count), 100_000
    members = np.arange(3 * count).reshape(count, 3)
    family = Rotation(members, rng.normal(size=(3, rank)), np.array([3.0, 2.0, 1.0])[:rank])
    turns = stats.ortho_group(count, seed=1).rvs(n) if count > 1 else rng.choice([-1, 1], (n, 1, 1))
    copies = family.act(turns, np.tile(rng.normal(size=3 * count), (n, 1)))
    weights = np.exp(Symmetry((family,)).log_weights(copies))
    assert abs(weights.mean() - 1) < LIMIT * stats.sem(weights) < 0.1
    assert weights.std() > 0.1  # or any constant would pass


@given(seeds)
def test_the_weights_of_all_whole_turns_add_up_to_the_jacobian(seed):
    rng = np.random.default_rng(seed)
    family = Angles(np.array([[0, 1]]), np.array([[1.0, 0], [-1, 1]]), rng.uniform(0, 6, 2))
    shares = rng.uniform(0.01, 0.99, 2)
    copies = 2 * np.pi * (shares + np.array(list(itertools.product(range(-6, 7), repeat=2))))
    total = np.exp(Symmetry((family,)).log_weights(copies)).sum()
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


def test_a_relabelling_is_reduced_and_its_labellings_are_one_mode(labelled):
    model, step = labelled
    assert kinds(symmetry_of(step)) == [(Relabelling, (3, 1))]
    assert_three_labels(idata := draw(model, step))
    table = pmr.modes(idata)
    assert list(table["copies"]) == [6]
    x = values(idata, "x").reshape(-1, 3)
    np.testing.assert_allclose(
        idata["sample_stats"]["restore_logp"].values.ravel(), Target(model).evaluate(x)
    )


PAIRS = np.arange(4).reshape(2, 2)
GUESSES = {
    "relabelling": Relabelling(PAIRS, np.array([[1.0], [0.5]]), np.array([1.5])),
    "simplex": Relabelling(
        np.array([[0, 1], [2, 3], [IMPLIED, 4]]), np.array([[0.0], [1]]), np.ones(1)
    ),
    "signs": Signs(PAIRS, np.array([[1.0], [0.0]]), np.array([2.0])),
    "rotation": Rotation(PAIRS, np.eye(2), np.array([2.0, 1.0])),
    "angles": Angles(np.array([[0]]), np.eye(1), np.array([1.0])),
}
MEANS, SDS = np.array([0.8, -0.5, 0, 0.4, -0.3]), np.array([0.7, 1, 1.2, 0.8, 1])


@pytest.fixture(scope="module")
def lopsided():
    with pm.Model() as model:
        pm.Normal("x", MEANS, SDS)
    target = Target(model)
    target.enable_gradient()
    return target


def misses(target, family):
    """Sample under a symmetry that the target lacks. Return the worst moment's and log Z's z."""
    mu = Mixture.single(gaussian(np.full(5, 0.3), np.full(5, 1.3), None, []), target.layout, 0.1)
    kernel, rates = LocalKernel(HAMILTONIAN, 0.4), Rates(0.0, 1.0, False)
    chain = Chain(
        target, Process(mu, kernel, rates, symmetry=Symmetry((family,))), np.random.default_rng(0)
    )
    chain.state["wait"] = 10.0
    states, draws, *_ = chain.run(4000, 10.0)
    z, last = (states - MEANS) / SDS, draws[-1]
    length = last["tour_start"] / last["tour"]
    se = np.sqrt((last["tour_squares"] / last["tour"] / length**2 - 1) / last["tour"])
    assert se < 0.03
    moments = [z_score(x[None] ** power, power - 1) for x in z.T for power in (1, 2)]
    return max(moments), abs(np.log(length)) / se


@pytest.mark.parametrize("kind", GUESSES)
def test_a_wrong_guess_biases_nothing(lopsided, kind):
    assert max(misses(lopsided, GUESSES[kind])) < LIMIT


@pytest.mark.parametrize("kind", GUESSES)
def test_draws_that_are_not_at_their_own_copy_are_noticed(lopsided, kind, monkeypatch):
    def random_copy(self, states, copies):
        return states if kind == "angles" else self._copied(states, np.roll(copies, 100))[0]

    monkeypatch.setattr(Symmetry, "copies_of", random_copy)
    assert misses(lopsided, GUESSES[kind])[0] > 2 * LIMIT


@pytest.mark.parametrize("kind", GUESSES)
def test_a_weight_that_does_not_average_one_is_noticed(lopsided, kind, monkeypatch):
    family = GUESSES[kind]
    monkeypatch.setattr(type(family), "log_constant", family.log_constant + 0.25)
    assert misses(lopsided, family)[1] > 2 * LIMIT


@pytest.mark.parametrize("kind", GUESSES)
def test_the_gradient_at_a_copy(lopsided, kind):
    states, symmetry = np.random.default_rng(0).uniform(0.5, 2, (5, 5)), Symmetry((GUESSES[kind],))
    density, gradients = lopsided.reduced(symmetry).density(), np.empty(states.shape)
    density.symmetry[COPY] = 12345
    evaluate(lopsided.layout, density, states, gradients)
    steps = [
        [evaluate(lopsided.layout, density, states + x) for x in (h, -h)] for h in 1e-6 * np.eye(5)
    ]
    np.testing.assert_allclose(gradients, -np.diff(steps, axis=1)[:, 0].T / 2e-6, 1e-3, 1e-3)


def test_every_layer_of_a_network_has_signs_and_a_relabelling():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        hidden = pt.tanh(
            rng.normal(size=(30, 2)) @ pm.Normal("w1", shape=(2, 3)) + pm.Normal("b1", shape=3)
        )
        hidden = pt.tanh(hidden @ pm.Normal("w2", shape=(3, 3)))
        pm.Normal("y", hidden @ pm.Normal("w3", shape=3), 0.1, observed=rng.normal(size=30))
    target = interpreted(model)
    states = rng.normal(size=(8, target.layout.size))
    found = guess_symmetry(target, states, target.evaluate(states), 800)
    assert kinds(found) == [(kind, (3, width)) for width in (6, 4) for kind in (Signs, Relabelling)]
    # The layers share a matrix, and their weights must still average one together.
    aimed = aim(
        found, Sights(states[:1], np.full(states[:1].shape, 0.2), np.eye(target.layout.size), 1)
    )
    assert len(aimed.families) == 4
    copies = states[1:2]
    for family in aimed.families:
        copies = np.vstack([family.act(element, copies) for element in family.elements()])
    assert np.exp(aimed.log_weights(copies)).mean() == pytest.approx(1)


def test_a_reduced_run_is_the_same_on_any_workers_and_when_resumed(labelled, tmp_path):
    model, groups = labelled[0], ["posterior", "sample_stats", "restore_path"]
    whole = run(model, 300, cores=2, keep_path=True)
    run(model, 120, cores=1, keep_path=True, checkpoint=tmp_path / "run.npz")
    assert load(tmp_path / "run.npz").plan.pace.process.symmetry
    assert_same(run(model, 300, keep_path=True, checkpoint=tmp_path / "run.npz"), whole, groups)
    with ProcessPoolExecutor(2) as executor:
        assert_same(run(model, 300, keep_path=True, executor=executor), whole, groups)


def test_a_stored_checkpoint_with_a_fold_still_resumes(labelled, tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint-format-2-folded.npz", tmp_path))
    stored = load(path).ledgers[0].blocks[0].pieces[0].states
    idata = run(labelled[0], 2000, checkpoint=path)
    np.testing.assert_array_equal(values(idata, "x")[0, : len(stored)], stored)
    assert_three_labels(idata)


def test_a_symmetry_that_fails_only_at_the_mass_is_still_right():
    model = three_labels(lambda x: pt.switch(((x - CENTRES) ** 2).sum() < 0.3, np.log(3), 0))
    idata, extra = draw(model), 2 * stats.chi2(3).cdf(0.3 / 0.09)
    assert_mean((np.diff(values(idata, "x")) > 0).all(axis=-1), (1 + extra) / (6 + extra))
    assert_evidence(idata, np.log(1 + extra / 6))


@pytest.mark.parametrize(("slope", "shared"), [(0.2, True), (5, False)])
def test_copies_share_mu_while_their_masses_are_alike(slope, shared):
    target = interpreted(three_labels(lambda x: slope * x[0]))
    states = np.random.default_rng(0).normal(CENTRES, 0.3, (8, 3))
    found = guess_symmetry(target, states, target.evaluate(states), 100)
    assert kinds(found) == [(Relabelling, (3, 1))] * shared


def sphere():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=3)
        pm.Normal("radius", pt.sqrt((x**2).sum()), 0.05, observed=4)
    return model


def test_a_rotation_is_reduced():
    step = pmr.RestoreStep(model=(model := sphere()))
    assert kinds(symmetry_of(step)) == [(Rotation, (3, 1))]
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


def test_angles_are_reduced():
    step = pmr.RestoreStep(model=(model := phases()))
    assert kinds(symmetry_of(step)) == [(Angles, (1, 2))]
    a = values(idata := draw(model, step), "a")
    assert ((a > 0) & (a < 2 * np.pi)).all()
    assert_mean(np.cos(a[..., 1] - 0.2), special.i1(1) / special.i0(1))
    assert_mean(np.cos(a[..., 0] - a[..., 1] - 1), special.i1e(200) / special.i0e(200))
    assert_evidence(idata, np.log(special.i0e(200) * special.i0(1)))


def test_a_symmetry_of_the_slab_does_not_hide_a_spike_inside_it():
    """The spike is too small to show at any draw of the prior or of the slab."""
    case = frontier.spike_in_slab()
    step = pmr.RestoreStep(model=case.model, rng=1)
    assert not symmetry_of(step)
    assert_case(case, draw(case.model, step))
