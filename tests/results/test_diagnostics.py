"""ESS, MCSE, summaries, the evidence and the problems, from stored output alone."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import STORED, assert_evidence, draw, ignoring_problems, run, values, with_stats

import pymc_restore as pmr
from pymc_restore.process.tallies import DRAW
from pymc_restore.results.monitor import Monitor


def from_tours(lengths, shift=0.0, chains=4):
    """Output of a path with one standard normal state in each tour."""
    lengths = lengths.reshape(chains, -1)
    states = np.random.default_rng(0).normal(size=lengths.shape)
    states[0] += shift
    tours = np.broadcast_to(np.arange(lengths.shape[1]), lengths.shape)
    return pmr.to_inference_data(states, lengths, tours=tours, log_c=0.0)


def test_the_error_bar_follows_its_definition(bimodal_path):
    x = values(bimodal_path, "x")[..., 0]
    tours = bimodal_path["sample_stats"]["restore_tour"].values
    sums = [(row[t == k] - x.mean()).sum() for row, t in zip(x, tours) for k in np.unique(t)]
    error = np.linalg.norm(sums) / x.size
    assert pmr.mcse(bimodal_path)["x"][0] == pytest.approx(error)
    assert pmr.ess(bimodal_path)["x"][0] == pytest.approx(x.var() / error**2)


def test_results_are_shaped_like_arvizs(conjugate):
    idata = draw(conjugate)
    ours, theirs = pmr.summary(idata), az.summary(idata, round_to="none")
    assert list(ours.index) == list(theirs.index)
    assert set(ours) == set(theirs) | {"mcse_regen", "ess_regen"}
    assert ours.loc["twice", "mcse_regen"] == pytest.approx(2 * ours.loc["mu", "mcse_regen"])
    assert list(pmr.ess(idata, "twice")) == list(pmr.mcse(idata, ["~mu"])) == ["twice"]
    with pytest.raises(KeyError, match="nu"):
        pmr.ess(idata, "nu")


@pytest.mark.parametrize(
    "selection",
    [{"draw": slice(500, None)}, {"draw": slice(None, None, 5)}, {"chain": [1, 3]}, {"chain": 2}],
)
def test_slices_and_thinning(bimodal_draws, selection):
    part = bimodal_draws.isel(**selection)
    assert_evidence(part, -2)
    assert 0.7 < pmr.ess(part)["x"][0] / values(part, "x")[..., 0].size < 1.1


def test_netcdf_round_trip(bimodal_draws, bimodal_path, tmp_path):
    for index, idata in enumerate([bimodal_draws, bimodal_path]):
        idata.to_netcdf(str(tmp_path / f"{index}.nc"))
        loaded = az.from_netcdf(tmp_path / f"{index}.nc")
        assert pmr.evidence(loaded) == pmr.evidence(idata)
        xr.testing.assert_equal(pmr.mcse(loaded), pmr.mcse(idata))
    np.testing.assert_array_equal(pmr.path_average(loaded, "x").se, pmr.path_average(idata, "x").se)


def test_output_of_format_1_still_opens():
    stored = az.from_netcdf(STORED / "output-format-1.nc")
    assert_evidence(stored, -2)
    assert set(pmr.diagnose(stored).verdicts.values()) == {"ok"}
    assert pmr.summary(stored).loc["x[0]", "ess_regen"] > 100
    average = pmr.path_average(stored, lambda path: path["x"][:, 0] > 0)
    assert abs(average.mean - 0.7) < 4 * average.se


def test_a_later_format_is_refused(bimodal_draws):
    later = bimodal_draws.copy()
    later["sample_stats"]["restore_format"] = later["sample_stats"]["restore_format"] + 1
    with pytest.raises(pmr.RestoreError, match="Upgrade"):
        pmr.evidence(later)


def test_other_samplers_output_is_refused(conjugate):
    idata = draw(conjugate, pm.Metropolis(model=conjugate), 100, tune=10)
    for function in (pmr.ess, pmr.mcse, pmr.summary, pmr.evidence, pmr.diagnose):
        with pytest.raises(pmr.RestoreError, match="no Restore statistics"):
            function(idata)
    with pytest.raises(TypeError, match="ArviZ output"):
        pmr.ess(np.zeros(3))


def test_a_healthy_run_has_no_problems():
    diagnosis = pmr.diagnose(from_tours(np.random.default_rng(1).exponential(size=4000)))
    assert diagnosis.ok
    assert "No problems" in str(diagnosis)


@pytest.mark.parametrize(
    ("lengths", "shift", "message"),
    [
        (np.ones(40), 0, "too few tours"),
        (np.random.default_rng(2).pareto(1.0, 4000), 0, "heavy-tailed"),
        (np.append(np.ones(3999), 200), 0, "the longest is 4.8%"),
        (np.ones(4000), 0.3, "chains disagree on x"),
    ],
)
def test_problems_are_found_and_warned_of(lengths, shift, message):
    idata = from_tours(lengths, shift)
    (problem,) = pmr.diagnose(idata).problems
    assert message in problem
    for function in (pmr.summary, pmr.evidence):
        with pytest.warns(pmr.RestoreWarning) as caught:
            function(idata)
        assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize("length", [1000, None])
def test_a_chain_that_sticks_is_reported_once_while_sampling(length):
    monitor, reports = Monitor(0.0, 0, length), []
    for time in range(1000):
        record = np.zeros((), DRAW)
        record["time"], record["tour"], record["tour_start"] = time, min(time, 600), min(time, 600)
        reports += monitor.add(record.item(), np.array([time % 7.0]))
    assert sum("heavy-tailed" in report for report in reports) == 1


def test_a_summary_takes_arvizs_arguments_and_prints_a_constant_briefly():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        x = pm.Normal("x", dims="side")
        pm.Deterministic("tenth", 0.1 + x[0] - x[0])
    idata = run(model)
    table = pmr.summary(idata, "^x", filter_vars="regex", coords={"side": "left"}, ci_prob=0.5)
    assert list(table.index) == ["x[left]"]
    np.testing.assert_allclose(table.iloc[0, 4:6], [-0.674, 0.674], atol=0.2)
    assert pmr.summary(idata, "x", kind="stats", round_to=0)["sd"].tolist() == [1, 1]
    assert repr(pmr.summary(idata, "tenth", kind="stats")).split("tenth")[1].split()[:2] == [
        "0.1",
        "0",
    ]


def test_long_names_are_printed_whole_and_legends_follow_the_verdict(bimodal_draws):
    name = "a model with varying slopes and a name that is longer than pandas likes"
    with ignoring_problems():
        lines = repr(pmr.compare({name: bimodal_draws, "short": bimodal_draws})).splitlines()
    assert len(lines) == 3 and lines[1].startswith(name)
    for flags, text in (0, "95% interval"), (2, "95% interval, not to be trusted"):
        legend = pmr.plot_evidence(with_stats(bimodal_draws, flags=flags)).get_legend()
        assert legend.texts[1].get_text() == text
