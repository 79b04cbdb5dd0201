"""Estimates from the whole jump path, weighted by holding time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_restore._compat import group
from pymc_restore.core.arrays import Array
from pymc_restore.display import with_error
from pymc_restore.errors import RestoreError
from pymc_restore.output.container import PATH_GROUP
from pymc_restore.results.record import with_distinct_dims
from pymc_restore.results.tours import with_unreached

Quantity = str | Callable[[xr.Dataset], ArrayLike]


@dataclass(frozen=True)
class PathAverage:
    """The time average of a function, with the paper's measures of its error.

    Attributes
    ----------
    mean, se
        The estimate and its standard error, which is `sigma_f / sqrt(tours)`.
    sigma_f
        The standard deviation in the central limit theorem over tours.
    n_eff
        Effective draws per tour, var(f) / sigma_f^2. The ESS is `n_eff * tours`.
    tours
        Number of tours, those of length zero included.
    """

    mean: Any
    se: Any
    sigma_f: Any
    n_eff: Any
    tours: int

    def __repr__(self) -> str:
        pairs = np.vectorize(with_error, otypes=[object])(self.mean, self.se)
        shown = np.array2string(pairs, separator=", ", formatter={"all": str})
        return f"path average {shown}, over {self.tours:,} tours"


def read_path(idata: Any) -> xr.Dataset:
    """Return the path group, or explain how to get one."""
    path = group(idata, PATH_GROUP)
    if path is None:
        raise RestoreError(
            "This output has no jump path. Use `pymc_restore.sample(keep_path=True)`."
        )
    return with_distinct_dims(path)


def jump_dim(path: xr.Dataset) -> str:
    """Name the dimension along the path. It is "jump" unless the model uses that name."""
    return "restore_jump" if "restore_jump" in path.dims else "jump"


def along_path(path: xr.Dataset, f: Quantity) -> Array:
    """Evaluate a variable's name or a function on the path, with the jumps first."""
    if isinstance(f, str) and f not in path:
        raise KeyError(f"{f!r} is not in the path, which has {list(path.data_vars)}.")
    result: Any = path[f] if isinstance(f, str) else f(path)
    dim = jump_dim(path)
    if isinstance(result, xr.DataArray) and dim in result.dims:
        result = result.transpose(dim, ...)
    values = np.asarray(result, dtype=float)
    if values.shape[:1] != (path.sizes[dim],):
        raise ValueError(
            f"`f` must give a value for each of the {path.sizes[dim]} jumps, not shape "
            f"{values.shape}."
        )
    return values


def path_average(idata: Any, f: Quantity) -> PathAverage:
    """Average a function of the state over the whole path: the paper's estimator.

    It is more precise than the mean of the draws, which see the path at some times only.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of `sample(keep_path=True)`, or of `to_inference_data` with `tours`.
    f : str or callable
        A variable's name, or a function of the path's Dataset such as ``lambda p: p["x"] > 0``.

    Returns
    -------
    PathAverage
        Has `.mean`, `.se`, `.sigma_f`, `.n_eff` and `.tours`.
    """
    path = read_path(idata)
    if "restore_tour" not in path:
        raise RestoreError("This path has no tours. Pass `tours` to `to_inference_data`.")
    chain, tour, times = (
        path[f"restore_{name}"].values for name in ("chain", "tour", "holding_time")
    )
    n_tours = sum(int(np.ptp(tour[chain == c])) + 1 for c in np.unique(chain))
    order = np.flatnonzero(times > 0)  # a function may be undefined where the path never rests
    order = order[np.argsort(chain[order], kind="stable")]
    values, weights = along_path(path, f)[order], times[order] / times.sum()
    mean = np.tensordot(weights, values, 1)
    weighted = ((values - mean).T * weights).T
    new_tour = (np.diff(tour[order], prepend=-np.inf) != 0) | (
        np.diff(chain[order], prepend=-1) != 0
    )
    squared_error = (np.add.reduceat(weighted, np.flatnonzero(new_tour)) ** 2).sum(axis=0)
    if new_tour.sum() < 2:
        squared_error = squared_error * np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        n_eff = (weighted * (values - mean)).sum(axis=0) / (n_tours * squared_error)
    lengths = np.add.reduceat(weights, np.flatnonzero(new_tour))
    constant = np.ptp(values, axis=0) == 0
    se = with_unreached(values[0], ~constant * np.sqrt(squared_error), 1 / (lengths @ lengths))[()]
    return PathAverage(mean[()], se, np.sqrt(n_tours) * se, n_eff, n_tours)


def path_quantiles(idata: Any, f: Quantity, q: ArrayLike) -> Array:
    """Compute quantiles of a function of the state, weighted by holding time.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of `sample(keep_path=True)` or of `to_inference_data`.
    f : str or callable
        A variable's name, or a function of the path's Dataset.
    q : float or array
        Probabilities between 0 and 1.

    Returns
    -------
    numpy.ndarray
        With the axes of `q` first.
    """
    path = read_path(idata)
    times = path["restore_holding_time"].values
    values = along_path(path, f)[times > 0]
    levels = np.asarray(q, dtype=float)
    return np.quantile(values, levels, axis=0, weights=times[times > 0], method="inverted_cdf")
