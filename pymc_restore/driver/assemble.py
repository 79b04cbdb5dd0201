"""Blocks as arrays of the model's variables, without holding more than one copy in between."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.driver.blocks import Ledger
from pymc_restore.modes.labels import Labels
from pymc_restore.output.container import path_columns
from pymc_restore.output.memory import bytes_needed, check_size, too_large, usable_memory
from pymc_restore.output.stats import mode_stats
from pymc_restore.process.pace import Pace
from pymc_restore.process.tallies import DRAW, JUMP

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
            elif values.dtype != results[name].dtype:  # NaN for an integer that failed
                results[name] = results[name].astype(
                    np.result_type(results[name], values), copy=False
                )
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


def collect_modes(ledgers: list[Ledger], records: Array, labels: Labels | None) -> dict[str, Array]:
    """Return the stats that say which mode each draw is in, if there are labels."""
    if labels is None:
        return {}
    if not labels.vary:  # no need to go through the draws
        return mode_stats(labels, np.full(records.shape, labels.owners[0]))
    pieces = (piece for ledger in ledgers for piece in ledger.pieces(records.shape[1]))
    modes = np.concatenate([labels.modes(piece.states) for piece in pieces])
    return mode_stats(labels, modes.reshape(records.shape))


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


def _jumps(ledgers: list[Ledger], pace: Pace, draws: int) -> float:
    """Estimate how many jumps a run would keep."""
    shape, rate = ledgers[0].shape, pace.tour_rate + pace.process.rates.holding_rate
    return shape.keep_path * draws * len(ledgers) * shape.interval * rate


def run_bytes(ledgers: list[Ledger], pace: Pace, draws: int, row_bytes: int) -> float:
    """Estimate a run's memory, given the bytes of one state and its variables."""
    path = _jumps(ledgers, pace, draws) * (row_bytes + 3 * JUMP.itemsize)
    return bytes_needed(draws, len(ledgers), row_bytes) + path


def check_memory(ledgers: list[Ledger], pace: Pace, draws: int, row_bytes: int) -> None:
    """Refuse a run that would not fit."""
    needed = run_bytes(ledgers, pace, draws, row_bytes)
    if ledgers[0].shape.keep_path and needed > usable_memory():
        raise too_large(
            f"The path of about {_jumps(ledgers, pace, draws):.2g} jumps",
            needed,
            "Take fewer draws, drop `keep_path`, or keep fewer variables with `var_names`",
        )
    check_size(draws, len(ledgers), row_bytes)
