"""A plot of a comparison of models."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECISIVE = 5.0  # a log Bayes factor; the axis is logarithmic beyond it, if any is far larger


def plot_compare(comp_df: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each model's log Bayes factor with its 95% interval and its weight.

    Parameters
    ----------
    comp_df : pandas.DataFrame
        The result of `compare`. A model with a warning gets a hollow red marker.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt  # slow to import, and it chooses a backend

    needed = {"log_bayes_factor", "dse", "weight", "warning"}
    if not (isinstance(comp_df, pd.DataFrame) and needed <= set(comp_df)):
        raise TypeError("`plot_compare` takes the table that `pymc_restore.compare` returns.")
    if comp_df["weight"].isna().any():
        raise ValueError(
            "These models' improper priors do not cancel, so there is nothing to plot."
        )
    if ax is None:
        ax = plt.subplots(figsize=(7, 1.2 + 0.35 * len(comp_df)), layout="constrained")[1]
    factors, rows = comp_df["log_bayes_factor"].to_numpy(), np.arange(len(comp_df))
    ax.axvline(0, color="0.6", linewidth=0.8)
    for row, (_, model) in enumerate(comp_df.iterrows()):
        style: dict[str, Any] = {"color": "C3", "mfc": "w"} if model["warning"] else {"color": "C0"}
        factor, reach = model["log_bayes_factor"], 1.96 * model["dse"]
        ax.errorbar(factor, row, xerr=reach if np.isfinite(reach) else None, fmt="o", **style)
        ax.annotate(
            f"{factor:z.{1 if abs(factor) >= 10 else 2}f}" + " (in doubt)" * bool(model["warning"]),
            (factor, row),
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    if np.abs(factors).max() > 10 * _DECISIVE:
        ax.set_xscale("symlog", linthresh=_DECISIVE, linscale=1.0)
        ticks = np.outer([-1, 1], [0, 2, 5, *np.outer(10.0 ** np.arange(1, 9), [1, 3]).ravel()])
        ticks = np.unique(ticks[(ticks >= 1.5 * factors.min()) & (ticks <= 1.5 * factors.max())])
        ax.set_xticks(ticks, [f"{tick:zg}" for tick in ticks])
    ax.margins(x=0.12)
    ax.grid(axis="y", color="0.92")
    ax.set_yticks(rows, list(map(str, comp_df.index)), parse_math=False)
    against = comp_df.index[np.abs(factors).argmin()] if factors[0] else "the best model"
    ax.set_xlabel(f"log Bayes factor against {against}", parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.8))
    weights = ax.secondary_yaxis("right")
    weights.set_yticks(rows, [f"{x:.3f}" if x >= 5e-4 else "< 0.001" for x in comp_df["weight"]])
    weights.set_ylabel("weight")
    return ax
