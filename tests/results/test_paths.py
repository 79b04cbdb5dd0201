"""Jump paths: ours, other programs', and their plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import LIMIT, assert_two_modes, ignoring_problems, run, values
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_restore as pmr


def test_the_draws_are_the_path_at_their_times(bimodal, bimodal_step):
    idata = run(bimodal, 70_000, plan=bimodal_step.plan, keep_path=True)  # several blocks
    path, last = idata["restore_path"], idata["restore_path"]["restore_chain"].values == 3
    ends = np.cumsum(path["restore_holding_time"].values[last])
    times = idata["sample_stats"]["restore_time"].values[3]
    rows = np.searchsorted(ends[:-1], times)  # the last draw is at the very end
    np.testing.assert_array_equal(path["x"].values[last][rows], values(idata, "x")[3])
    tours = path["restore_tour"].values[last]
    np.testing.assert_array_equal(tours[rows], idata["sample_stats"]["restore_tour"][3])
    np.testing.assert_array_equal(np.diff(tours) > 0, path["restore_regenerated"].values[last][1:])


def test_the_time_average_beats_the_draws(bimodal_path):
    average = pmr.path_average(bimodal_path, "x")
    assert (np.abs(average.mean - 1.2) < LIMIT * average.se).all()
    assert (average.se < pmr.mcse(bimodal_path)["x"]).all()


def test_sigma_f_and_n_eff_by_hand():
    idata = pmr.to_inference_data([1.0, 3, 0, 2], [1, 1, 2, 4], tours=[0, 0, 1, 3])
    average = pmr.path_average(idata, "x")
    # Four tours of mean length 2, one of them empty, have sums 1, -3, 0 and 2 about the mean.
    assert (average.mean, average.tours) == (1.5, 4)
    assert average.sigma_f**2 == pytest.approx(14 / 4 / 2**2)
    assert average.n_eff == pytest.approx(1 / average.sigma_f**2)


def test_weighted_quantiles(bimodal_path):
    levels = np.array([0.1, 0.5, 0.9])
    found = pmr.path_quantiles(bimodal_path, lambda path: path["x"][:, 0], levels)
    reached = 0.3 * stats.norm.cdf(found, -3, 0.5) + 0.7 * stats.norm.cdf(found, 3, 1)
    assert (np.abs(reached - levels) < LIMIT * np.sqrt(levels * (1 - levels) / 4000)).all()


def test_our_own_path_converts_back(bimodal_path, bimodal_step):
    path = bimodal_path["restore_path"]
    columns = dict(
        tours=path["restore_tour"], chain=path["restore_chain"], log_c=bimodal_step.plan.log_c
    )
    assert_two_modes(
        pmr.to_inference_data({"x": path["x"]}, path["restore_holding_time"], **columns)
    )


@given(
    st.lists(st.just(0.0) | st.floats(1e-3, 1e3), min_size=1, max_size=30).filter(any),
    st.integers(1, 200),
)
def test_each_state_gets_its_share_in_order(times, draws):
    picked = values(pmr.to_inference_data(np.arange(len(times)), times, draws=draws), "x")[0]
    expected = draws * np.array(times) / sum(times)
    counts = np.bincount(picked, minlength=len(times))
    assert (np.diff(picked) >= 0).all()
    assert (np.abs(counts - expected) <= 1 + 1e-9).all()
    assert not counts[expected == 0].any()


def test_chains_dims_and_coords():
    labels = dict(dims={"v": ["side"]}, coords={"side": ["left", "right"]})
    idata = pmr.to_inference_data({"v": np.arange(12).reshape(2, 3, 2)}, np.ones((2, 3)), **labels)
    assert idata["posterior"]["v"].sel(side="right", chain=1).values.tolist() == [7, 9, 11]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, -1, 1], {}, "negative"),
        ([1, np.nan, 1], {}, "NaN"),
        ([1, np.inf, 1], {}, "infinite"),
        ([0, 0, 0], {}, "all zero"),
        ([1, 1], {}, "does not match"),
        ([1, 1, 1], {"tours": [0, 1]}, "does not match"),
        ([1, 1, 1], {"tours": [0, 1, 0]}, "never decrease"),
    ],
)
def test_bad_weights(times, options, message):
    with pytest.raises(ValueError, match=message):
        pmr.to_inference_data([1.0, 2.0, 3.0], times, **options)


def test_what_is_missing_is_named(bimodal_draws):
    with pytest.raises(pmr.RestoreError, match="keep_path=True"):
        pmr.path_average(bimodal_draws, "x")
    with pytest.raises(pmr.RestoreError, match="pass `tours`"):
        pmr.ess(pmr.to_inference_data([1.0, 2.0], [1, 1]))
    with ignoring_problems(), pytest.raises(pmr.RestoreError, match="log_c"):
        pmr.evidence(pmr.to_inference_data([1.0, 2.0], [1, 1], tours=[0, 1]))


def first(table):
    return table["x"][:, 0]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_plot_path(bimodal_path, ax):
    assert pmr.plot_path(bimodal_path, first, jumps=50, ax=ax) is ax
    assert (
        len(ax.lines[0].get_xdata())
        == bimodal_path["restore_path"]["restore_regenerated"][:50].sum()
    )
    with pytest.raises(ValueError, match="needs one number"):
        pmr.plot_path(bimodal_path, "x")


@pytest.mark.parametrize("source", ["bimodal_path", "bimodal_draws"])
def test_plot_density(request, source, bimodal_step, ax):
    assert (
        pmr.plot_density(request.getfixturevalue(source), first, mu=bimodal_step.plan, ax=ax) is ax
    )
    heights, edges, _ = ax.patches[0].get_data()
    assert (heights * np.diff(edges))[edges[:-1] < -1].sum() == pytest.approx(0.3, abs=0.03)
    assert len(ax.lines) == 1


def test_running_plots_end_at_the_estimates(bimodal_draws, ax):
    assert pmr.plot_evidence(bimodal_draws, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pmr.evidence(bimodal_draws).log_evidence
    assert pmr.plot_ess(bimodal_draws).lines[0].get_ydata()[-1] == pytest.approx(
        pmr.ess(bimodal_draws)["x"].min()
    )
    assert pmr.plot_tours(bimodal_draws).get_xscale() == "log"
