"""Tuning and running the tempered bridge. Its invariance is in test_invariance.py."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import STORED, assert_case, assert_same, draw, ignoring_problems, run, values
from hypothesis import given
from hypothesis import strategies as st
from posteriors import large
from scipy import special

import pymc_restore as pmr
from pymc_restore.adapt.ladder import respace, reweigh
from pymc_restore.kernels.kernel import WALK, LocalKernel
from pymc_restore.plan.view import unwrap
from pymc_restore.process.ladder import Ladder
from pymc_restore.run.checkpoint import load


def normal_bridge(sd, errors):
    """If log(p / mu) is normal, log Z(beta) is a parabola. Return a ladder and its tallies."""
    betas = np.linspace(0, 1, len(errors) + 1)
    ladder = Ladder(betas, -(sd**2) * betas**2 / 2 + np.append(0, errors), np.ones(betas.size))
    ratios = sd**2 * betas[:, None] + sd * special.ndtri((np.arange(4000) + 0.5) / 4000)
    gains, step = np.diff(ladder.log_weights)[:, None], betas[1]
    up = np.exp(np.minimum(gains + step * ratios[:-1], 0)).sum(axis=1)
    down = np.exp(np.minimum(-gains - step * ratios[1:], 0)).sum(axis=1)
    tallies = [np.full(betas.size, 4000), np.append(up, 0), np.append(0, down), ratios.sum(axis=1)]
    return ladder, np.column_stack(tallies)


@given(st.floats(1, 8), st.lists(st.floats(-1, 1), min_size=6, max_size=10))
def test_rungs_get_equal_mass_before_and_after_they_move(sd, errors):
    ladder, tallies = normal_bridge(sd, errors)
    weighed, distances = reweigh(ladder, tallies)
    for found in (weighed, respace(weighed, distances, sd**2 * ladder.betas)):
        assert found.betas[[0, -1]].tolist() == [0, 1]
        np.testing.assert_allclose(found.log_weights, -(sd**2) * found.betas**2 / 2, atol=0.03)


def test_the_barrier_of_a_normal_bridge():
    weighed, _ = reweigh(*normal_bridge(5.0, np.zeros(40)))
    assert weighed.barrier == pytest.approx(5 / np.sqrt(2 * np.pi), rel=0.02)


@pytest.fixture(scope="module")
def wells():
    case = large.many_wells()
    return case, pmr.RestoreStep(model=case.model)


@pytest.mark.slow
def test_too_many_modes_to_list_are_bridged(wells):
    case, step = wells
    assert step.plan.rungs > step.plan.barrier > 1
    assert f"through {step.plan.rungs}" in repr(step.plan)
    assert_case(case, idata := draw(case.model, step, chains=4, cores=2))
    with pytest.warns(pmr.RestoreWarning, match="could not list the modes"):
        assert list(pmr.modes(idata).index) == [-1]


@pytest.mark.slow
def test_a_bridge_is_kept_though_few_particles_end_in_the_heaviest_modes():
    """Those modes have 30% of the mass and 7% of the particles."""
    case = large.many_wells(wells=12)
    step = pmr.RestoreStep(model=case.model, rng=20)
    assert step.plan.rungs
    assert_case(case, draw(case.model, step, chains=4, cores=2))


@pytest.mark.slow
def test_a_bridged_run_is_the_same_on_any_cores_and_when_resumed(wells, tmp_path):
    model, options = wells[0].model, dict(plan=wells[1].plan, chains=2, keep_path=True)
    with ignoring_problems():  # too few tours
        whole = run(model, 100, cores=2, **options)
        run(
            model,
            100,
            cores=1,
            checkpoint=tmp_path / "run.npz",
            max_calls=60_000,
            **options,
        )
        del options["plan"]
        resumed = run(model, 100, cores=1, checkpoint=tmp_path / "run.npz", **options)
    assert_same(whole, resumed, ["posterior", "sample_stats", "restore_path"])
    path = whole["restore_path"]
    new_tour = np.diff(path["restore_tour"]) != 0
    np.testing.assert_array_equal(path["restore_regenerated"][1:], new_tour)


@pytest.mark.slow
def test_a_plan_brings_the_gradient_that_only_its_bridge_needs(wells):
    tuned = unwrap(wells[1].plan)
    process = replace(tuned.pace.process, kernel=LocalKernel(WALK, step=0.05))
    plan = replace(wells[1].plan, _tuned=replace(tuned, pace=replace(tuned.pace, process=process)))
    with ignoring_problems():  # too few tours
        idata = run(wells[0].model, 100, plan=plan)
    assert idata["posterior"].attrs["restore_kernel"] == "random walk"
    assert idata["sample_stats"]["restore_tour"].max() > 10


@pytest.mark.slow
def test_a_tour_that_will_not_end_is_an_error(wells):
    tuned = unwrap(wells[1].plan)
    ladder = tuned.pace.process.ladder
    trap = ladder.log_weights + 1000 * (np.arange(ladder.top + 1) == 2)
    process = replace(tuned.pace.process, ladder=ladder._replace(log_weights=trap))
    pace = replace(tuned.pace, process=process, calls=tuned.pace.calls / 100)  # less patience
    plan = replace(wells[1].plan, _tuned=replace(tuned, pace=pace))
    with pytest.raises(pmr.RestoreError, match=r"bridge without ending.*`rng`"):
        run(wells[0].model, plan=plan)


@pytest.mark.slow
def test_a_checkpoint_of_format_2_still_resumes(tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint-format-2.npz", tmp_path))
    saved, case = load(path), large.ising()
    assert saved.plan.pace.process.ladder.top > 2
    stored = saved.ledgers[0].blocks[0].pieces[0].states
    idata = run(case.model, 2000, checkpoint=path)
    np.testing.assert_array_equal(
        values(idata, "up")[0, : len(stored)].reshape(stored.shape), stored
    )
    assert_case(case, idata)
