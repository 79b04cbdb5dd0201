"""A checkpoint knows its model, its data and its settings."""

import json
import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_refused, assert_same, normal_mean, run
from pymc.step_methods.metropolis import CauchyProposal, LaplaceProposal

import pymc_restore as pmr
from pymc_restore.model.identity import differences, identify

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 20_000)).astype("float32")
GROUP = RNG.integers(3, size=20_000)


def changed(array, swap=False):
    array = array.copy()
    array[[7, 9000]] = array[[9000, 7]] if swap else (np.nextafter(array[7], 9), array[9000])
    return array


def identity_of(model):
    return identify(model, model.logp(sum=False))


def regression(x=X, y=Y, group=GROUP, limit=-40.0, wall=lambda b: b, family=pm.Normal, hidden=9.0):
    with pm.Model() as model:
        b = family("b", 0, 1, shape=3)
        pm.Potential("wall", pt.switch(wall(b[0]) > limit, 0, -np.inf))
        pm.CustomDist("z", b[1], logp=lambda z, b: -pt.maximum(b - hidden, z), observed=0.0)
        pm.Normal("y", b[group] * x, 1, observed=pm.Data("seen", y))
    return model


@pytest.mark.parametrize("other_version", [False, True])
@pytest.mark.parametrize(
    ("change", "name"),
    [
        (dict(y=changed(Y)), "seen"),
        (dict(x=changed(X)), "y"),
        (dict(x=changed(X, swap=True)), "y"),
        (dict(group=np.roll(GROUP, 1)), "y"),
        (dict(limit=-41.0), "wall"),
    ],
)
def test_any_changed_number_is_seen(change, name, other_version):
    saved = identity_of(regression()) | ({"libraries": "others"} if other_version else {})
    assert not differences(saved, identity_of(regression(x=X.copy())))
    assert name in differences(saved, identity_of(regression(**change)))


@pytest.mark.parametrize(
    ("change", "name"),
    [(dict(wall=abs), "wall"), (dict(family=pm.Logistic), "b"), (dict(hidden=10.0), "z")],
)
def test_a_changed_formula_is_seen(change, name):
    assert differences(identity_of(regression()), identity_of(regression(**change))) == [name]


def own_proposal(width):
    return lambda S: lambda rng: width * rng.normal(size=1)


def test_changed_settings_are_refused(conjugate, tmp_path):
    path, earlier = tmp_path / "run.npz", run(conjugate, 200)
    settings = dict(
        start_points=[{"mu": 1.0}],
        S=np.ones(1),
        proposal_dist=LaplaceProposal,
        rng=3,
        regeneration=earlier,
    )
    first = run(conjugate, 200, checkpoint=path, **settings)
    for name, value in dict(
        start_points=[{"mu": 1.5}],
        S=np.full(1, 2.0),
        proposal_dist=CauchyProposal,
        rng=4,
        regeneration=run(conjugate, 200, random_seed=2),
    ).items():
        assert_refused(path, conjugate, f"different `{name}`", **settings | {name: value})
    other_plan = pmr.RestoreStep(model=conjugate).plan
    assert_refused(path, conjugate, "different `plan`", plan=other_plan)
    rewritten = settings | dict(S=[1], start_points={conjugate["mu"]: 1})
    assert_same(run(conjugate, 200, checkpoint=path, **rewritten), first)
    assert_same(run(conjugate, 200, checkpoint=path), first)


def test_a_changed_proposal_of_the_same_name_is_refused(conjugate, tmp_path):
    path = tmp_path / "run.npz"
    for draws in (100, 200):
        run(conjugate, draws, checkpoint=path, proposal_dist=own_proposal(1), cores=1)
    assert_refused(path, conjugate, "different `proposal_dist`", proposal_dist=own_proposal(2))


def rewrite(path, shift, edit):
    """Make a checkpoint look as if a density that is `shift` higher had written it."""
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    edit(header)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["probes.logp"] += shift
    np.savez(path, **arrays)


def test_only_another_version_may_round_differently(conjugate, tmp_path):
    path = tmp_path / "run.npz"
    first = run(conjugate, 200, checkpoint=path)
    rewrite(path, 4e-9, lambda header: None)
    assert_refused(path, conjugate, "different model")
    rewrite(path, 0, lambda header: header["identity"].update(libraries="others"))
    assert_refused(path, normal_mean((1.2, 0.4, 2.1, 1.7 + 1e-12)), "different data")
    for _ in range(2):
        assert_same(run(conjugate, 200, checkpoint=path), first)
    rewrite(path, 0.1, lambda header: header["identity"].update(libraries="others"))
    assert_refused(path, conjugate, "different model")


def test_a_change_that_only_the_draws_show_is_refused(conjugate, tmp_path):
    path = tmp_path / "run.npz"
    run(conjugate, 200, checkpoint=path)
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["chain2.draws"]["logp"][arrays["chain2.states"][:, 0] > 2] -= 1
    np.savez(path, **arrays)
    assert_refused(path, conjugate, "different model")


def test_files_left_by_a_killed_save_are_removed(conjugate, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with monkeypatch.context() as killed:  # neither renames nor tidies up
        killed.setattr(os, "replace", lambda *paths: None)
        killed.setattr(type(path), "unlink", lambda *args, **kwargs: None)
        run(conjugate, 200, checkpoint=path)
    assert os.listdir(tmp_path) and not path.exists()
    kept = {".run.npz.comments": "notes", ".other.npz.k2_9xq0a.tmp": ""}
    for name, text in kept.items():
        (tmp_path / name).write_text(text)
    run(conjugate, 200, checkpoint=path)
    assert set(os.listdir(tmp_path)) == {"run.npz", *kept}
