"""Plots of a Restore run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_restore._compat import group
from pymc_restore.core.arrays import Array
from pymc_restore.errors import check_count
from pymc_restore.output.container import PATH_GROUP, dataset, path_dim
from pymc_restore.results.estimates import judged_evidence
from pymc_restore.results.path import Quantity, along_path, jump_dim, read_path
from pymc_restore.results.record import Record, read
from pymc_restore.results.symptoms import stat_symptoms
from pymc_restore.results.tours import (
    mean_errors,
    relative_ess_error,
    tail_shape,
    tour_lengths,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MU_DRAWS = 200_000


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt  # slow to import, and it chooses a backend

    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1] if ax is None else ax


def _scalar(table: Any, f: Quantity) -> Array:
    values = along_path(table, f)
    if values[0].size != 1:
        raise ValueError(
            f"The quantity has shape {values.shape[1:]}, and the plot needs one number. "
            'Pass a function that picks it, such as `lambda p: p["x"][:, 0]`.'
        )
    return values.ravel()


def _label(f: Quantity) -> str:
    return f if isinstance(f, str) else "f(state)"


def plot_path(
    idata: Any, f: Quantity, *, chain: int = 0, jumps: int = 300, ax: "Axes | None" = None
) -> "Axes":
    """Plot the start of a chain in continuous time, with its regenerations marked.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output with a path: from `sample(keep_path=True)` or `to_inference_data`.
    f : str or callable
        A scalar variable's name, or a function of the path's Dataset.
    chain : int, default 0
        Which chain to plot.
    jumps : int, default 300
        How many jumps to plot.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    path = read_path(idata)
    rows = np.flatnonzero(path["restore_chain"].values == chain)[: check_count("jumps", jumps)]
    if not rows.size:
        raise ValueError(f"The path has no chain {chain!r}.")
    path = path.isel({jump_dim(path): rows})
    values, times = _scalar(path, f), np.append(0, np.cumsum(path["restore_holding_time"].values))
    ax = _axes(ax)
    ax.stairs(values, times, baseline=None, color="C0", linewidth=0.8, label="path")
    if "restore_tour" in path:
        starts = np.flatnonzero(np.diff(path["restore_tour"].values, prepend=-1))
        ax.plot(times[starts], values[starts], ".", color="C3", markersize=4, label="regeneration")
    ax.set_xlabel("process time")
    ax.set_ylabel(_label(f), parse_math=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def plot_density(
    idata: Any, f: Quantity, *, mu: Any = None, bins: int = 100, ax: "Axes | None" = None
) -> "Axes":
    """Plot a histogram weighted by holding time, with the regeneration distribution over it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler. Without a path its draws are used, which weigh states alike.
    f : str or callable
        A scalar variable's name, or a function of a Dataset whose first dimension is `jump`.
    mu : Plan or dict of arrays, optional
        The run's plan, or draws of mu. By default the starts of the path's tours, if there is one.
    bins : int, default 100
        Number of bins.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from_mu = None
    if group(idata, PATH_GROUP) is None:
        posterior = read(idata).posterior
        dim = path_dim([*posterior.variables, *posterior.dims], None)
        table = posterior.stack({dim: ("chain", "draw")}).transpose(dim, ...)
    else:
        table = read_path(idata)
    values = _scalar(table, f)
    weights = (
        table["restore_holding_time"].values
        if "restore_holding_time" in table
        else np.ones(values.size)
    )
    if mu is not None:
        draws = mu if isinstance(mu, Mapping) else mu.draw_mu(_MU_DRAWS, random_seed=0)
        dims = {str(name): list(map(str, x.dims[1:])) for name, x in table.data_vars.items()}
        coords = {str(dim): table[dim].values for names in dims.values() for dim in names}
        from_mu = _scalar(
            dataset({k: np.asarray(x) for k, x in draws.items()}, [jump_dim(table)], coords, dims),
            f,
        )
    elif "restore_tour" in table:
        from_mu = values[np.diff(table["restore_tour"].values, prepend=-1) != 0]
    limits = [*np.quantile(values, [0.001, 0.999], weights=weights, method="inverted_cdf")]
    limits += [] if from_mu is None else [*np.nanquantile(from_mu, [0.02, 0.98])]
    low, high = min(limits), max(limits)
    edges = np.linspace(
        low - 0.03 * (high - low), high + 0.03 * (high - low), check_count("bins", bins) + 1
    )
    if not (values % 1).any():
        width = np.ceil((high - low + 1) / bins)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    ax = _axes(ax)
    heights = np.histogram(values, edges, weights=weights)[0] / weights.sum() / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6, label="weighted by holding time")
    if from_mu is not None:
        heights = np.histogram(from_mu, edges)[0] / from_mu.size / np.diff(edges)
        ax.plot(
            edges[:-1] + np.diff(edges) / 2,
            heights,
            "--",
            color="C3",
            label="regeneration distribution",
        )
    ax.set_xlabel(_label(f), parse_math=False)
    ax.set_ylabel("density")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def plot_tours(idata: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the tail of the tour lengths. Long tours should fall faster than the dashed line.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    lengths = tour_lengths(stats := read(idata).refuse_compound().stats)
    count = max(lengths.tours.sum(), 1)
    # The stats keep the longest tour between draws: every long one, and few of the short ones.
    longest = np.sort(lengths.longest[:, :-1][lengths.longest[:, :-1] > 0])[::-1]
    longest = (longest if longest.size else lengths.longest[:, -1]) * count / lengths.total.sum()
    shape = tail_shape(lengths)
    label = f"tours, Pareto k = {shape:.2f}" if np.isfinite(shape) else "tours"
    if stat_symptoms(stats).heavy_tail:
        label += ": too heavy a tail"
    elif shape > 0.5:
        label += ": too short to do harm"
    longest = longest[: max(longest.size // 2, 20)]
    shares = np.arange(1, longest.size + 1) / count
    ax = _axes(ax)
    ax.loglog(longest, shares, ".", color="C0", markersize=3, label=label)
    span = np.array([longest[-1], max(longest[0], 5 * longest[-1])])
    ax.loglog(
        span,
        shares[-1] * (span / span[0]) ** -2,
        "--",
        color="C3",
        label="the slope of k = 0.5",
    )
    ax.xaxis.set_major_formatter("{x:g}")
    if span[1] < 10 * span[0]:
        ax.xaxis.set_minor_formatter("{x:g}")
    ax.set(xlabel="tour length / mean tour length", ylabel="share of tours at least as long")
    ax.legend(loc="lower left", frameon=False)
    return ax


def _prefixes(record: Record) -> Array:
    n = record.stats["tour"].shape[1]
    return np.unique(np.linspace(max(n // 50, min(n, 10)), n, 50).astype(int))


def plot_ess(idata: Any, var_names: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the regenerative ESS as the run grows, for each variable's worst element.

    The band is two standard errors. A line that drops has met a long tour.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler.
    var_names : str or list of str, optional
        Variables to include.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = read(idata).refuse_compound()
    tours, sizes, ax = record.stats["tour"], _prefixes(record), _axes(ax)
    for name, variable in record.select(var_names).data_vars.items():
        values = variable.values.reshape(*tours.shape, -1)
        values = values[..., np.nan_to_num(mean_errors(values, tours)[1], nan=np.inf).argmin()]
        ess = np.array([mean_errors(values[:, :n], tours[:, :n])[1] for n in sizes])
        spread = np.exp([2 * relative_ess_error(values[:, :n], tours[:, :n]) for n in sizes])
        (line,) = ax.plot(sizes * len(tours), ess, label=f" {name}")  # or a "_" would hide it
        ax.fill_between(
            sizes * len(tours),
            ess / spread,
            ess * spread,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
    ax.plot([0, tours.size], [0, tours.size], ":", color="gray", label="independent draws")
    ax.set(xlabel="draws, all chains", ylabel="regenerative ESS")
    for text in ax.legend(loc="upper left", frameon=False).texts:
        text.set(text=text.get_text().removeprefix(" "), parse_math=False)
    return ax


def plot_evidence(idata: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the log evidence as the run grows, with its 95% interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = read(idata).refuse_compound().require_c()
    sizes = _prefixes(record)
    runs = ({name: x[:, :n] for name, x in record.stats.items()} for n in sizes)
    estimate, error = np.array([replace(record, stats=x).log_evidence() for x in runs]).T
    draws, ax = sizes * len(record.stats["tour"]), _axes(ax)
    ax.plot(draws, estimate, color="C0", label="estimate")
    ax.fill_between(
        draws,
        estimate - 1.96 * error,
        estimate + 1.96 * error,
        color="C0",
        alpha=0.2,
        linewidth=0,
        label="95% interval" + ", not to be trusted" * bool(judged_evidence(idata)[1]),
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="draws, all chains", ylabel="log evidence")
    ax.legend(loc="upper right", frameon=False)
    return ax
