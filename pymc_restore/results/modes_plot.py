"""A corner plot of a run's modes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_restore.core.arrays import Array
from pymc_restore.modes.labels import UNLISTED
from pymc_restore.results.modes import read_labelled
from pymc_restore.results.record import Record, VarNames, element_labels, read

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _USUAL_PANELS = 8, 4
_DISTINCT_COLOURS, _MOST_COLOURS = 9, 30  # between these, the panels also number the modes
_LABEL_REACH, _MOST_IN_LABEL = (0.2, 0.08), 3  # shares of a panel, and modes
_MOST_POINTS = 1000  # of each mode
_BINS = 60
_LEGEND_ROWS = 16
_GREY = (0.6, 0.6, 0.6, 1.0)


def _separation(values: Array, modes: Array) -> float:
    """Return the share of the variance that lies between the modes."""
    total = np.var(values)
    return float(pd.Series(values).groupby(modes).transform("mean").var(ddof=0) / (total or 1))


def _variables(record: Record, names: list[str]) -> list[str]:
    """Return the variable of each name, which may be that of an element."""
    return [name if name in record.posterior else name.partition("[")[0] for name in names]


def _chosen(record: Record, names: list[str], modes: Array) -> tuple[dict[str, Array], int]:
    """Return the draws of the elements to plot, and the number that were to choose from."""
    whole = _variables(record, names)
    columns: dict[str, Array] = {}
    for name, array in record.select(list(dict.fromkeys(whole))).data_vars.items():
        labels, table = element_labels(name, array), array.values.reshape(modes.size, -1)
        singled = [x for x, of in zip(names, whole) if of == name != x]
        if unknown := [label for label in singled if label not in labels]:
            raise KeyError(f"{unknown} are not elements of {name!r}, which has {labels[:5]} etc.")
        wanted = set(singled if singled and name not in names else labels)
        columns |= {x: table[:, j].astype(float) for j, x in enumerate(labels) if x in wanted}
    columns = {label: x for label, x in columns.items() if not np.isnan(x).all()}
    if not columns:
        raise ValueError("There is no variable to plot.")
    most = _MOST_PANELS if names else _USUAL_PANELS
    if len(columns) <= most:
        return columns, len(columns)
    best = sorted(columns, key=lambda x: -np.nan_to_num(_separation(columns[x], modes)))[:most]
    return {label: values for label, values in columns.items() if label in best}, len(columns)


def _groups(record: Record, modes: Array) -> list[tuple[Array, str, Any]]:
    """Return the rows, legend entry and colour of each mode, heaviest first."""
    from matplotlib import colormaps

    found, first, counts = np.unique(modes, return_index=True, return_counts=True)
    copy_of = record.stats["copy_of"].ravel()[first].astype(int)
    order = [k for k in np.argsort(-counts, kind="stable") if found[k] != UNLISTED]
    strong, pale = (np.delete(colormaps["tab20"](range(i, 20, 2)), 7, 0) for i in (0, 1))  # no grey
    dark = colormaps["tab20b"]([0, 4, 8, 12, 16, 2, 6, 10, 14, 18, 1, 13])
    groups, copies = [], record.traits.labellings
    for k, colour in zip(order[:_MOST_COLOURS], [*strong, *dark[:5], *pale, *dark[5:]]):
        text = f"{found[k]}: {_percent(counts[k] / modes.size)}"
        text += f", {copies:,.0f} copies" * (copies > 1)
        text += f", copy of {copy_of[k]}" * bool(copy_of[k] not in (UNLISTED, found[k]))
        groups.append((np.flatnonzero(modes == found[k]), text, colour))
    rest = np.flatnonzero(~np.isin(modes, found[order[:_MOST_COLOURS]]))
    if rest.size:
        name = "others" if order else "not labelled"
        groups.append((rest, f"{name}: {_percent(rest.size / modes.size)}", _GREY))
    return groups


def _percent(share: float) -> str:
    return f"{share:.{1 if share >= 0.001 else 2}%}"


def _edges(values: Array, groups: Sequence[Array]) -> Array:
    """Return bins that span the bulk of every mode, and that are centred on integers."""
    parts = [x for rows in groups if (x := values[rows][np.isfinite(values[rows])]).size]
    ends = [np.quantile(x, [0.002, 0.998], method="nearest") for x in parts] or [np.zeros(2)]
    low, high = np.min(ends), np.max(ends)
    if _is_whole(values):
        width = np.ceil((high - low + 1) / (2 * _BINS))
        return np.arange(low - 0.5, high + width, width)
    margin = 0.1 * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _is_whole(values: Array) -> bool:
    return not (values[np.isfinite(values)] % 1).any()


def _number_modes(ax: "Axes", centres: pd.DataFrame) -> None:
    """Write each mode's number over it. Modes that are close share a label."""
    reach = np.multiply(_LABEL_REACH, [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    while len(centres):
        near = ((centres - centres.iloc[0]).abs().fillna(0) <= reach).all(axis=1)
        numbers = list(map(str, centres.index[near]))
        text = ",".join(numbers[:_MOST_IN_LABEL]) + "..." * (len(numbers) > _MOST_IN_LABEL)
        style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "x-small"}
        ax.annotate(text, tuple(centres.iloc[0]), (0, 7), **style).set_in_layout(False)
        centres = centres[~near]


def plot_modes(idata: Any, var_names: VarNames = None, *, axes: Any = None) -> Array:
    """Draw a corner plot of the draws, coloured by mode, with each mode's mass in the legend.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler.
    var_names : str or list of str, optional
        Variables, or elements such as "mu[0]". Of more than eight elements, or four by default,
        those are shown that best tell the modes apart.
    axes : square array of matplotlib.axes.Axes, optional
        Where to draw, with a row and a column for each element.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Histograms on the diagonal, and pairs below it.
    """
    import matplotlib.pyplot as plt

    names = [var_names] if isinstance(var_names, str) else list(var_names or ())
    record = read_labelled(idata, _variables(read(idata), names))
    modes = record.stats["mode"].ravel().astype(int)
    (columns, total), groups = _chosen(record, names, modes), _groups(record, modes)
    n, legend_columns = len(columns), -(-len(groups) // _LEGEND_ROWS)
    if axes is None:
        side = min(2.0 * n + 1.5, 11.0)
        size = max(side, 5.0) + 2.0 * legend_columns, max(side, 4.0)
        axes = plt.subplots(n, n, figsize=size, layout="constrained", squeeze=False)[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (n, n):
        raise ValueError(f"`axes` must have shape {(n, n)} for {list(columns)}, not {axes.shape}.")
    rows, texts, colours = zip(*groups)
    rng = np.random.default_rng(0)
    edges = [_edges(values, rows) for values in columns.values()]
    # Integers are spread over their cells, or all the points of one value would be one point.
    spread = [x + _is_whole(x) * rng.uniform(-0.3, 0.3, x.size) for x in columns.values()]
    # In a random order, so that modes which a panel puts in one place do not hide each other.
    kept = [members[:: -(-members.size // _MOST_POINTS)] for members in rows]
    order = rng.permutation(sum(map(len, kept)))
    shown = np.concatenate(kept)[order]
    tints = np.repeat(colours, list(map(len, kept)), axis=0)[order]
    for (i, j), ax in np.ndenumerate(axes):
        label, values = list(columns.items())[j]
        if j > i:
            ax.set_axis_off()
            continue
        if i == j:
            ax.hist(
                [values[members] for members in rows],
                edges[j],
                stacked=True,
                color=colours,
                rwidth=1,
            )
            ax.set_yticks([])
        else:
            ax.scatter(spread[j][shown], spread[i][shown], 7, tints, alpha=0.7, linewidths=0)
            ax.set(ylim=edges[i][[0, -1]], ylabel=list(columns)[i] * (j == 0))
            ax.locator_params(axis="y", nbins=4, integer=_is_whole(list(columns.values())[i]))
        ax.set(xlim=edges[j][[0, -1]], xlabel=label * (i == n - 1))
        ax.locator_params(axis="x", nbins=4 if n > 1 else 8, integer=_is_whole(values))
        if j < i and _DISTINCT_COLOURS < len(groups) <= _MOST_COLOURS:
            _number_modes(
                ax, pd.DataFrame({"x": spread[j], "y": spread[i]}).groupby(modes).median()
            )
        for axis in ax.xaxis, ax.yaxis:
            axis.label.set_parse_math(False)
        ax.tick_params(labelbottom=i == n - 1, labelleft=j == 0)
    handles = [plt.Line2D([], [], marker="o", linestyle="", color=colour) for colour in colours]
    figure = axes[0, 0].figure
    if total > n:
        figure.supxlabel(f"{n} of {total:,} elements: choose others with `var_names`", size="small")
    place = "outside right upper" if figure.get_constrained_layout() else "upper right"
    figure.legend(
        handles, texts, title="mode: mass", loc=place, ncols=legend_columns, frameon=False
    )
    return axes
