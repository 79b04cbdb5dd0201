"""Blocks as arrays of the model's variables, without holding more than one copy in between."""

from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.interrupts import heard
from pymc_restore.modes.labels import Labels
from pymc_restore.output.container import path_columns
from pymc_restore.output.memory import bytes_needed, check_size, too_large, usable_memory
from pymc_restore.output.results import Results
from pymc_restore.output.stats import mode_stats
from pymc_restore.process.pace import Pace
from pymc_restore.process.tallies import JUMP
from pymc_restore.run.blocks import Ledger

_BATCH_VALUES = 50_000  # so that the copies on the way stay in the cache


def _batches(pieces: Iterable[Array], results: Results) -> list[list[Array]]:
    """Cut large pieces and group small ones."""
    batches: list[list[Array]] = [[]]
    waiting, step = 0, _BATCH_VALUES // results.width + 30
    for piece in pieces:
        for start in range(0, len(piece), step):
            if waiting >= step:
                batches.append([])
                waiting = 0
            batches[-1].append(piece[start : start + step])
            waiting += len(batches[-1][-1])
    return batches


def _place(columns: dict[str, Array], values: dict[str, Array], start: int, total: int) -> None:
    for name in columns.keys() - values.keys():
        del columns[name]
    for name, x in values.items():
        if name not in columns:  # its pages take no memory until they are written
            columns[name] = np.empty((total, *x.shape[1:]), x.dtype)
        # NaN stands for an integer that failed.
        columns[name] = columns[name].astype(np.result_type(columns[name], x), copy=False)
        columns[name][start : start + len(x)] = x


def _convert(batches: list[list[Array]], results: Results, last: bool) -> dict[str, Array]:
    """Map some batches of states. The `last` use frees them as it goes, and survives Ctrl-C."""
    columns: dict[str, Array] = {}
    starts = np.cumsum([0, *(sum(map(len, batch)) for batch in batches)])
    done, freeing = 0, last and results.has_free_variables
    while done < len(batches):
        try:
            with heard() if last and not results.is_hurried else nullcontext():
                values = results.values(np.concatenate(batches[done]))
            _place(columns, values, starts[done], starts[-1])
            done += 1
            if freeing:
                batches[done - 1] = []
        except KeyboardInterrupt:
            if not last:
                raise
            results.hurry()
            done *= freeing
    return columns


def _by_chain(columns: dict[str, Array], chains: int, draws: int) -> dict[str, Array]:
    return {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in columns.items()}


def _batches_of_draws(ledgers: list[Ledger], draws: int, results: Results) -> list[list[Array]]:
    return _batches((piece.states for ledger in ledgers for piece in ledger.pieces(draws)), results)


def collect_records(ledgers: list[Ledger], draws: int) -> Array:
    """Return the draws' records, with axes (chain, draw)."""
    return np.array([np.concatenate([x.draws for x in ledger.pieces(draws)]) for ledger in ledgers])


def collect_values(ledgers: list[Ledger], draws: int, results: Results) -> dict[str, Array]:
    """Return each variable, with leading axes (chain, draw)."""
    columns = _convert(_batches_of_draws(ledgers, draws, results), results, False)
    return _by_chain(columns, len(ledgers), draws)


def take_values(ledgers: list[Ledger], draws: int, results: Results) -> dict[str, Array]:
    """Like `collect_values`, but empty the ledgers, so that no draw is held twice."""
    batches = _batches_of_draws(ledgers, draws, results)
    for ledger in ledgers:
        ledger.blocks.clear()
    return _by_chain(_convert(batches, results, True), len(ledgers), draws)


def collect_modes(ledgers: list[Ledger], records: Array, labels: Labels | None) -> dict[str, Array]:
    """Return the stats that say which mode each draw is in, if there are labels."""
    if labels is None:
        return {}
    if not labels.vary:  # no need to go through the draws
        return mode_stats(labels, np.full(records.shape, labels.owners[0]))
    pieces = (piece for ledger in ledgers for piece in ledger.pieces(records.shape[1]))
    modes = np.concatenate([labels.modes(piece.states) for piece in pieces])
    return mode_stats(labels, modes.reshape(records.shape))


def collect_path(ledgers: list[Ledger], records: Array, results: Results) -> dict[str, Array]:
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
    return _convert(_batches(states, results), results, True) | columns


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
