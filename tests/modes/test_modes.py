"""Each draw's mode, the table of modes, and its plot."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import (
    LIMIT,
    STORED,
    assert_evidence,
    assert_mean,
    ignoring_problems,
    interpreted,
    run,
    values,
    with_stats,
)
from posteriors import awkward, builders

import pymc_restore as pmr
from pymc_restore.modes import grouping
from pymc_restore.modes.joins import Part, join_parts
from pymc_restore.modes.valleys import find_valley


def assert_standard_normal(scores):
    assert abs(np.mean(scores)) < LIMIT / np.sqrt(len(scores))
    assert abs(np.std(scores) - 1) < LIMIT / np.sqrt(2 * len(scores))


@pytest.mark.parametrize("output", ["bimodal_draws", "bimodal_path"])
def test_draws_are_labelled_by_both_drivers(output, request):
    idata = request.getfixturevalue(output)
    left = values(idata, "x").sum(axis=-1) < -2
    np.testing.assert_array_equal(idata["sample_stats"]["restore_mode"], left)
    table = pmr.modes(idata)
    assert " ".join(table) == "mass se log_evidence log_evidence_se copy_of copies x[0] x[1]"
    assert (abs(table["mass"] - [0.7, 0.3]) < LIMIT * table["se"]).all()
    assert table["copy_of"].isna().all()
    assert table.loc[1, "x[1]"] == pytest.approx(values(idata, "x")[left, 1].mean())
    total = np.logaddexp.reduce(table["log_evidence"])
    assert total == pytest.approx(pmr.evidence(idata).log_evidence)


@pytest.mark.slow
def test_exact_draws_are_labelled(bimodal):
    table = pmr.modes(run(bimodal, 500, pmr.sample_exact))
    assert (abs(table["mass"] - [0.7, 0.3]) < LIMIT * table["se"]).all()


def test_masses_and_their_errors_over_many_seeds(bimodal, bimodal_step):
    idata = run(bimodal, 400, plan=bimodal_step.plan, chains=150, cores=1)
    rows = [pmr.modes(idata.isel(chain=[chain]), "~x").loc[1] for chain in range(150)]
    assert_standard_normal([(x["mass"] - 0.3) / x["se"] for x in rows])
    truth = np.log(0.3) - 2
    assert_standard_normal([(x["log_evidence"] - truth) / x["log_evidence_se"] for x in rows])


def test_errors_allow_for_long_tours():
    """A tenth of the tours are in mode 1, and last twenty times as long as the others."""
    rng, scores, wrong = np.random.default_rng(0), [], []
    for _ in range(100):
        modes = (rng.random(3000) < 0.1).astype(int)
        lengths = rng.gamma(5, 0.2, modes.size) * np.where(modes, 20, 1)
        tours = np.arange(modes.size)
        idata = pmr.to_inference_data(modes, lengths, tours=tours, draws=20_000, log_c=0.0)
        idata = with_stats(idata, mode=values(idata, "x"), copy_of=-1, modes=2)
        table, whole = pmr.modes(idata), pmr.evidence(idata)
        mass, se = table.loc[1, ["mass", "se"]]
        offsets = (table["log_evidence"].sort_index() - np.log([0.9, 2.0])).to_numpy()
        scores.append([(mass - 2 / 2.9) / se, *(offsets / table["log_evidence_se"].sort_index())])
        binomial, unrelated = (
            np.sqrt(mass * (1 - mass) / 20_000),
            np.hypot(whole.se, se / (1 - mass)),
        )
        wrong.append([(mass - 2 / 2.9) / binomial, offsets[0] / unrelated])
    for column in np.transpose(scores):
        assert_standard_normal(column)
    for column in np.transpose(wrong):
        with pytest.raises(AssertionError):
            assert_standard_normal(column)


def test_arviz_summarises_one_mode(bimodal_draws):
    inside = bimodal_draws["sample_stats"]["restore_mode"] == 1
    table = az.summary(bimodal_draws["posterior"]["x"].where(inside), kind="stats", skipna=True)
    error = 0.5 / np.sqrt(int(inside.sum()))
    np.testing.assert_allclose(table[["mean", "sd"]].astype(float), [[-3, 0.5]] * 2, 0, 4 * error)
    assert np.isfinite(table.astype(float)).all(axis=None)


def test_copies_are_told_from_modes_that_only_look_alike():
    """Swapping the two is exact, and changing a sign is not: the prior prefers positive values."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.5, 2, shape=2) ** 2, 0.3, observed=[4.0, 4.0])
    idata = run(model)
    table = pmr.modes(idata)
    mixed = table["x[0]"] * table["x[1]"] < 0
    assert len(table) == 4
    assert list(table["copy_of"].notna()) == list(mixed)
    assert set(table["copy_of"][mixed]) == {table.index[mixed].min()}
    legend = pmr.plot_modes(idata)[0, 0].figure.legends[0]
    assert sum("copy of" in text.get_text() for text in legend.get_texts()) == 1


@pytest.mark.slow
def test_the_labellings_of_a_mixture_are_one_mode_and_equally_likely():
    y = np.random.default_rng(0).normal(np.repeat([-6.0, -2, 2, 6], 6), 0.5)
    with pm.Model() as model:
        pm.NormalMixture("y", np.ones(4) / 4, pm.Normal("x", 0, 5, shape=4), 0.5, observed=y)
    idata = run(model, 2000)
    table = pmr.modes(idata)
    assert list(table["copies"]) == [24] and (np.diff(table.filter(like="x[")) > 3).all()
    _, orders = np.unique(
        np.argsort(values(idata, "x")).reshape(-1, 4), axis=0, return_inverse=True
    )
    for order in range(24):
        assert_mean(orders.reshape(4, -1) == order, 1 / 24)


@pytest.mark.slow
def test_many_modes_are_numbered_in_their_plot():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 3, shape=4) ** 2, 0.3, observed=[1.0, 4, 9, 16])
    idata = run(model)
    table = pmr.modes(idata)
    assert (abs(table["mass"] - 1 / 16) < LIMIT * table["se"]).all()
    numbers = ",".join(text.get_text() for text in pmr.plot_modes(idata, "x")[1, 0].texts)
    assert numbers.count(",") >= 11 and (table["copy_of"] == 0).all()


@pytest.mark.slow
def test_a_ring_is_one_mode():
    assert len(pmr.modes(run(awkward.ring().model))) == 1


@pytest.mark.slow
def test_modes_under_one_component_are_cut_apart(bimodal, monkeypatch, tmp_path):
    monkeypatch.setattr(grouping, "join_parts", lambda _, parts: np.zeros(len(parts), int))
    run(bimodal, 200, checkpoint=tmp_path / "run.npz")
    idata = run(bimodal, checkpoint=tmp_path / "run.npz")
    table = pmr.modes(idata)
    assert (abs(table["mass"] - [0.7, 0.3]) < LIMIT * table["se"]).all()


@pytest.mark.parametrize("name", ["banana", "funnel", "spike_on_slab"])
def test_one_mode_is_listed_however_many_components_it_takes(name):
    with ignoring_problems():
        assert len(pmr.RestoreStep(model=builders()[name]().model).plan.modes) == 1


def test_a_low_plateau_joins_one_of_two_modes_and_not_both():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.45, 0.1, 0.45], [-5, 0, 5], [0.2, 4, 0.2])
    target, rng = interpreted(model), np.random.default_rng(0)
    draws = [rng.normal(*law, (100, 1)) for law in ((-5, 0.2), (0, 3), (5, 0.2))]
    parts = [Part(None, mass, x, target.evaluate(x)) for mass, x in zip((0.4, 0.1, 0.5), draws)]
    left, plateau, right = join_parts(target, parts)
    assert left != right and plateau in (left, right)


def test_only_real_gaps_are_valleys():
    rng = np.random.default_rng(0)
    for n in (100, 500, 3000):
        shapes = [rng.normal, rng.standard_cauchy, rng.exponential, rng.lognormal, rng.uniform]
        whole = np.hstack([draw(size=(n, 100)) for draw in shapes])
        whole = np.column_stack([whole, np.cos(2 * np.pi * whole[:, -100:])])  # of a ring
        assert find_valley(whole) is None
        whole[: 2 * n // 5, 7] = rng.normal(12, 0.1, 2 * n // 5)
        column, level = find_valley(whole)
        assert column == 7
        assert (whole[:, 7] > level).sum() == 2 * n // 5


def test_labels_are_kept_in_a_checkpoint(bimodal, bimodal_step, bimodal_path, tmp_path):
    run(bimodal, 200, plan=bimodal_step.plan, checkpoint=tmp_path / "run.npz")
    resumed = run(bimodal, checkpoint=tmp_path / "run.npz")
    assert pmr.modes(resumed).equals(pmr.modes(bimodal_path))


def test_modes_that_were_not_listed_are_not_passed_off_as_one(bimodal_draws):
    idata = with_stats(bimodal_draws, mode=-1, modes=0)
    with pytest.warns(pmr.RestoreWarning, match="could not list the modes"):
        assert pmr.modes(idata)["mass"].to_dict() == {-1: 1.0}
    assert pmr.diagnose(idata).ok
    assert "could not list" in pmr.diagnose(idata).notes[0]


def test_output_without_modes_says_why(bimodal_draws):
    other_plan = with_stats(bimodal_draws, log_c=np.arange(4.0)[:, None])
    for idata, message in [
        (az.from_netcdf(STORED / "output-format-1.nc"), "format 1.*Sample again"),
        (with_stats(bimodal_draws, mode=None), "not labelled"),
        (with_stats(bimodal_draws, flags=1), "beside other steps"),
        (other_plan, "different plans"),
    ]:
        for function in (pmr.modes, pmr.plot_modes):
            with pytest.raises(pmr.RestoreError, match=message):
                function(idata)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_stored_output_still_opens(version):
    stored = az.from_netcdf(STORED / f"output-format-{version}.nc")
    assert_evidence(stored, -2)
    table = pmr.modes(stored)
    assert (abs(table["mass"] - [0.7, 0.3]) < LIMIT * table["se"]).all()
    assert pmr.diagnose(stored).ok


def test_the_corner_plot_colours_each_mode(bimodal_draws):
    axes = pmr.plot_modes(bimodal_draws)
    assert axes.shape == (2, 2)
    (points,) = axes[1, 0].collections
    left, colours = points.get_offsets().sum(axis=1) < -2, points.get_facecolor()
    assert [len(np.unique(x, axis=0)) for x in (colours[left], colours[~left], colours)] == [
        1,
        1,
        2,
    ]
    ax = plt.subplots()[1]
    assert pmr.plot_modes(bimodal_draws, "x[1]", axes=ax)[0, 0].get_xlabel() == "x[1]"
    for names in ("z", "x[2]"):
        with pytest.raises(KeyError, match=names[0]):
            pmr.plot_modes(bimodal_draws, names)
    with pytest.raises(ValueError, match="`axes`"):
        pmr.plot_modes(bimodal_draws, axes=ax)
    plt.close("all")
