"""The evidence, or a Bayes factor, against a prior's setting."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_restore.results.comparison import evidence_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RANGE = 20  # a ratio of the values, from which their axis is logarithmic


def plot_sensitivity(
    table: pd.DataFrame, *, against: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the result of `sensitivity`, with bars of two standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        What `sensitivity` returned. With several names, the last is on the axis.
    against : optional
        Another model of the same data, as `compare` takes it, or its own table for the same values.
        The curve is then the Bayes factor against that model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt

    if not (isinstance(table, pd.DataFrame) and {"log_evidence", "se", "method"} <= set(table)):
        raise TypeError("`table` must be what `sensitivity` returns, with all of its columns.")
    if isinstance(against, str):
        raise TypeError("`against` must be the other model's fit or evidence, and not its name.")
    curve = pd.DataFrame(table[["log_evidence", "se"]])
    if isinstance(against, pd.DataFrame) and not against.index.equals(table.index):
        raise ValueError("The table in `against` must have the same values as `table`.")
    if against is not None:
        other = against if isinstance(against, pd.DataFrame) else evidence_of("against", against)[0]
        curve["log_evidence"] -= other.log_evidence
        curve["se"] = np.hypot(curve["se"], other.se)
    ax = ax or plt.subplots(layout="constrained")[1]
    *others, name = table.index.names
    for key, part in curve.groupby(others, sort=False) if others else [((), curve)]:
        part = part.sort_index()
        x, y, bar = part.index.get_level_values(-1), part["log_evidence"], 2 * part["se"]
        if against is not None:
            y, bar = np.exp(y), np.exp(y).values * np.abs(np.expm1([-bar, bar]))
        label = ", ".join(f"{other} = {value}" for other, value in zip(others, key))
        ax.errorbar(x, y, bar, marker="o", capsize=2, label=label)
    if x.dtype.kind in "if" and 0 < _LOG_RANGE * x.min() < x.max():
        ax.set_xscale("log")
    if against is not None:
        ax.set_yscale("log")
        ax.axhline(1, color="grey", linewidth=0.8)
    title = "log evidence" if against is None else "Bayes factor for this model over the other"
    ax.set(xlabel=name, ylabel=title)
    for text in [ax.xaxis.label, *(ax.legend().texts if others else ())]:
        text.set_parse_math(False)
    return ax
