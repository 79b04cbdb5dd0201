"""Blocks as arrays of the model's variables, without holding more than one copy in between."""

import os
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.driver.blocks import Ledger
from pymc_restore.errors import RestoreError
from pymc_restore.output.container import path_columns
from pymc_restore.process.tallies import DRAW, JUMP
from pymc_restore.tuning.pace import Pace

ToValues = Callable[[Array], dict[str, Array]]
_BATCH_VALUES = 50_000  # so that the copies on the way stay in the cache


def _batches(pieces: Iterable[Array]) -> Iterator[Array]:
    """Cut large pieces and join small ones."""
    batch: list[Array] = []
    waiting = 0
    for piece in pieces:
        step = _BATCH_VALUES // piece.shape[1] + 100
        for start in range(0, len(piece), step):
            batch.append(piece[start : start + step])
            waiting += len(batch[-1])
            if waiting >= step:
                yield np.concatenate(batch)
                batch, waiting = [], 0
    if batch:
        yield np.concatenate(batch)


def _convert(pieces: list[Array], to_values: ToValues) -> dict[str, Array]:
    """Map the states of some pieces, a batch at a time."""
    results: dict[str, Array] = {}
    done, n = 0, sum(map(len, pieces))
    for batch in _batches(pieces):
        for name, values in to_values(batch).items():
            if name not in results:
                results[name] = np.empty((n, *values.shape[1:]), values.dtype)
            results[name][done : done + len(batch)] = values
        done += len(batch)
    return results


def collect_draws(
    ledgers: list[Ledger], draws: int, to_values: ToValues
) -> tuple[dict[str, Array], Array]:
    """Return each variable and the draws' records, with leading axes (chain, draw)."""
    records = np.empty((len(ledgers), draws), DRAW)
    states = []
    for row, ledger in zip(records, ledgers):
        done = 0
        for piece in ledger.pieces(draws):
            row[done : done + len(piece.draws)] = piece.draws
            done += len(piece.draws)
            states.append(piece.states)
    values = _convert(states, to_values)
    return {name: x.reshape(records.shape + x.shape[1:]) for name, x in values.items()}, records


def collect_path(ledgers: list[Ledger], records: Array, to_values: ToValues) -> dict[str, Array]:
    """Return the jumps of all chains, each up to the time of its last draw."""
    states, jumps = [], []
    for ledger, last in zip(ledgers, records[:, -1]):
        pieces = list(ledger.pieces(records.shape[1]))
        path = np.concatenate([piece.path for piece in pieces])
        ends = np.cumsum(path["holding_time"])
        left = min(int(np.searchsorted(ends, last["time"])) + 1, len(path))
        path["holding_time"][left - 1] = last["time"] - (ends[left - 2] if left > 1 else 0)
        jumps.append(path[:left])
        for piece in pieces:
            states.append(piece.path_states[:left])
            left -= len(states[-1])
    chain = np.repeat(np.arange(len(jumps), dtype=np.int32), list(map(len, jumps)))
    joined = np.concatenate(jumps)
    columns = path_columns(chain, *(joined[name] for name in JUMP.names or ()))
    return _convert(states, to_values) | columns


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16e9


def check_memory(ledgers: list[Ledger], pace: Pace, draws: int, row_bytes: int) -> None:
    """Refuse a run that would not fit, given the bytes of one state and its variables."""
    shape, total = ledgers[0].shape, draws * len(ledgers)
    jumps = total * shape.interval * (pace.tour_rate + pace.process.rates.holding_rate)
    needed: float = total * (row_bytes + 2 * DRAW.itemsize)
    needed += shape.keep_path * jumps * (row_bytes + 3 * JUMP.itemsize)
    if needed > 0.7 * _memory():
        what = f"The path of about {jumps:.2g} jumps" if shape.keep_path else f"{total:,} draws"
        remedy = "drop `keep_path`, " * shape.keep_path
        raise RestoreError(
            f"{what} would need {needed / 1e9:,.0f} GB of memory, too large for this machine. "
            f"Take fewer draws, {remedy}or keep fewer variables with `var_names`."
        )
