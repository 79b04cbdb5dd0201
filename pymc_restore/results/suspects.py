"""The variables whose values go with a symptom, more than chance would explain."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_restore.core.arrays import Array
from pymc_restore.results.record import Record, element_labels
from pymc_restore.results.tours import tour_sizes, tour_starts

_LARGEST_VARIABLE = 100  # among more elements, one is always extreme
_EXTREME = 0.02  # the share of other draws that lie further out, times the number of elements
_CLEAR_SHIFT = 0.2  # of a mean rank from one half
_STANDARD_ERRORS = 4.0
_MOST_NAMED = 2


def _tables(record: Record) -> Iterator[tuple[list[str], Array]]:
    """Yield the labels and the draws of each small variable, with a column for each element."""
    n = record.stats["tour"].size
    for name, array in record.posterior.data_vars.items():
        if 0 < array.size <= _LARGEST_VARIABLE * n:
            yield element_labels(name, array), array.values.reshape(n, -1).astype(float)


def where_stuck(record: Record) -> str:
    """Give the values that set the longest tour apart from the other draws, if any do."""
    tours = record.stats["tour"]
    sizes = tour_sizes(tours)
    inside = np.zeros(tours.size, bool)
    inside[tour_starts(tours)[sizes.argmax()] :][: sizes.max()] = True
    if inside.all():
        return ""
    found = []
    for labels, table in _tables(record):
        centre, others = np.median(table[inside], axis=0), table[~inside]
        beyond = np.minimum((others <= centre).sum(axis=0), (others >= centre).sum(axis=0))
        chance = np.where(np.isfinite(centre), (beyond + 1) / len(others) * len(labels), 1.0)
        if chance[j := chance.argmin()] < _EXTREME:
            found.append((chance[j], f"{labels[j]} = {centre[j]:.4g}"))
    return " and ".join(text for _, text in sorted(found)[:_MOST_NAMED])


def where_diverged(record: Record) -> str:
    """Say which variable is large or small in the draws that follow a divergence, if any is."""
    counts = record.stats["divergences"]
    after = (np.diff(counts, axis=1, prepend=counts[:, :1]) > 0).ravel()
    if not after.any():
        return ""
    best, text = max(_CLEAR_SHIFT, _STANDARD_ERRORS / np.sqrt(12 * after.sum())), ""
    for labels, table in _tables(record):
        ranks = (stats.rankdata(table, axis=0)[after] - 0.5) / len(table)
        shifts = np.nan_to_num(ranks.mean(axis=0) - 0.5)
        if abs(shifts[j := np.abs(shifts).argmax()]) > best:
            best, text = abs(shifts[j]), f"{labels[j]} is {'high' if shifts[j] > 0 else 'low'}"
    return text
