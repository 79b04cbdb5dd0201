"""Any path with holding times, as equally weighted ArviZ output."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_restore._compat import from_groups
from pymc_restore.core.arrays import Array
from pymc_restore.errors import check_count, check_number
from pymc_restore.flags import Normalisation
from pymc_restore.output.container import PATH_GROUP, dataset, path_columns, path_dim
from pymc_restore.output.memory import check_size
from pymc_restore.output.stats import PREFIX, all_stats, constant_stats
from pymc_restore.process.tallies import DRAW


def _checked_times(holding_times: ArrayLike) -> Array:
    try:
        times = np.asarray(holding_times, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "`holding_times` must be an array of numbers. For chains of unequal length, join "
            "them and pass `chain`."
        ) from None
    if times.ndim not in (1, 2) or not times.size:
        raise ValueError(
            f"`holding_times` must have shape (jumps,) or (chains, jumps), not {times.shape}."
        )
    for bad, what in (
        (np.isnan(times), "NaN"),
        (np.isinf(times), "infinite"),
        (times < 0, "negative"),
    ):
        if bad.any():
            raise ValueError(
                f"{bad.sum()} of the `holding_times` are {what}, first at index "
                f"{np.argwhere(bad)[0].tolist()}. They must be finite, non-negative weights: "
                "exponentiate log weights first."
            )
    return times


def _per_jump(name: str, values: ArrayLike, shape: tuple[int, ...], exact: bool = False) -> Array:
    array = np.asarray(values)
    if array.shape[: len(shape)] != shape or (exact and array.shape != shape):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not match `holding_times` of shape "
            f"{shape}. Give one for each holding time."
        )
    return array.reshape(-1, *array.shape[len(shape) :])


def _records(ends: Array, tours: Array, grid: Array, rows: Array) -> Array:
    """Return the running sums at the grid's times, for one chain."""
    if (
        tours.dtype.kind not in "iuf"
        or (tours % 1).any()
        or (np.diff(tours.astype(float)) < 0).any()
    ):
        raise ValueError("`tours` must be whole numbers that never decrease along a chain.")
    labels, first = np.unique(tours, return_index=True)
    starts = np.append(0, ends)[first]
    lengths = np.diff(starts, append=ends[-1])
    which = np.searchsorted(labels, tours[rows])
    records = np.zeros(grid.size, DRAW)
    records["tour"], records["tour_start"], records["time"] = tours[rows], starts[which], grid
    records["tour_squares"] = np.append(0, np.cumsum(lengths**2))[which]
    next_draw = np.searchsorted(which, np.arange(labels.size), side="right")
    seen = next_draw < grid.size
    np.maximum.at(records["longest_tour"], next_draw[seen], lengths[seen])
    records["logp"] = np.nan
    return records


def to_inference_data(
    states: ArrayLike | Mapping[str, ArrayLike],
    holding_times: ArrayLike,
    *,
    tours: ArrayLike | None = None,
    chain: ArrayLike | None = None,
    draws: int | None = None,
    log_c: float | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Turn a path with holding times into equally weighted ArviZ output.

    The draws are the path's states at evenly spaced times, so they keep its order.

    Parameters
    ----------
    states : array or dict of arrays
        The visited states, with the same leading axes as `holding_times`. A bare array is
        named "x".
    holding_times : array of shape (jumps,) or (chains, jumps)
        How long the path stayed in each state, or any other non-negative weights.
    tours : array of int, optional
        The tour of each state. `ess`, `mcse` and `summary` need it. A number that is skipped
        stands for a tour of length zero.
    chain : array, optional
        The chain of each state, for chains of unequal length that were joined end to end.
    draws : int, optional
        Draws per chain; by default the number of states in the shortest chain.
    log_c : float, optional
        Log of the constant C in the regeneration rate. `evidence` needs it.
    coords, dims : dict, optional
        Labels, as in ArviZ.

    Returns
    -------
    InferenceData or DataTree
        With the groups `posterior`, `sample_stats` and `restore_path`.
    """
    times = _checked_times(holding_times)
    named = states if isinstance(states, Mapping) else {"x": states}
    values = {str(k): _per_jump(f"The state {k!r}", x, times.shape) for k, x in named.items()}
    tour = None if tours is None else _per_jump("`tours`", tours, times.shape, exact=True)
    if chain is None:
        chain = np.broadcast_to(
            np.arange(len(times))[:, None] if times.ndim == 2 else 0, times.shape
        )
    owner = np.unique(_per_jump("`chain`", chain, times.shape, exact=True), return_inverse=True)[1]
    n = int(np.bincount(owner).min()) if draws is None else check_count("draws", draws)
    check_size(n, int(owner.max()) + 1, sum(x[0].nbytes for x in values.values()))
    log_c = np.nan if log_c is None else check_number("log_c", log_c, positive=False)
    times, picked, grids, records = times.ravel(), [], [], []
    for index in range(owner.max() + 1):
        own = np.flatnonzero(owner == index)
        ends = np.cumsum(times[own])
        if not 0 < ends[-1] < np.inf:
            raise ValueError(
                f"The `holding_times` of chain {index} are all zero, or their sum overflows."
            )
        grids.append((np.arange(n) + 0.5) / n * ends[-1])
        rows = np.searchsorted(ends, grids[-1], side="right")
        picked.append(own[rows])
        if tour is not None:
            records.append(_records(ends, tour[own], grids[-1], rows))
    stats = {PREFIX + "time": np.array(grids)}
    if records:
        stats = all_stats(np.array(records), constant_stats(log_c, 0, Normalisation()))
    posterior = {name: x[np.array(picked)] for name, x in values.items()}
    path = values | path_columns(owner, times, tour, None)
    return from_groups(
        posterior=dataset(posterior, coords=coords, dims=dims),
        sample_stats=dataset(stats),
        **{PATH_GROUP: dataset(path, [path_dim(values, dims)], coords, dims)},
    )
