"""A packed mixture as its components again, so that they can be refitted."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.mu.triangular import transport as t
from pymc_restore.mu.triangular.component import Component, Row, Term


def _terms(rows: Array) -> list[Term]:
    return [(int(a), int(b), weight) for a, b, weight in rows.tolist()]


def _row(packed: t.Packed, numbers: Array, span: Array) -> Row:
    return Row(
        packed.linear[span[t.LINEAR] : span[t.END_LINEAR]],
        _terms(packed.terms[span[t.MEAN_TERMS] : span[t.SCALE_TERMS]]),
        _terms(packed.terms[span[t.SCALE_TERMS] : span[t.END_TERMS]]),
        numbers[t.BIAS],
        numbers[t.LOG_SD],
        packed.warps[span[t.WARP]] if span[t.WARP] >= 0 else None,
    )


def components_of(packed: t.Packed) -> list[Component]:
    """Return the components that a mixture was made of."""
    return [
        Component(
            table[:, t.LOC].copy(),
            table[:, t.SCALE].copy(),
            [_row(packed, *row) for row in zip(table, spans)],
            [np.exp(tables[first : first + count, 0]) for first, count, _ in packed.cells],
            table[:, [t.LOW, t.HIGH]].T.copy(),
            head[t.CORE + t.DOF],
            head[t.CORE + t.RADIUS],
        )
        for head, table, spans, tables in zip(
            packed.heads, packed.coordinates, packed.spans, packed.tables
        )
    ]
