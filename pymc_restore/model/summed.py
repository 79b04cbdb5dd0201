"""Sum a model's labels out of its density, and draw them again for the output.

Moved one by one, labels hold the other variables in place and are held by them. Summed out, a
mixture of a thousand rows is a posterior in a handful of dimensions.
"""

import hashlib
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_check_parameter_to_ninf_switch
from pytensor.gradient import disconnected_grad
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.latent_labels import LatentLabels, find_latent_labels
from pymc_restore.model.mapping import InBulk
from pymc_restore.model.terms import checked_by_row

_log = logging.getLogger("pymc_restore")

_PROBES, _JITTER = 4, 0.3
_FEW_REALS = 12  # which need no gradient; an impossible label can make that NaN


class LabelDraws:
    """Fills in the labels of flat vectors, given their other values.

    Those values also seed the draw, so it is the same whenever and in whatever batch it is made.
    """

    def __init__(
        self, values: list, tables: list, labels: dict[str, range], layout: Layout
    ) -> None:
        self._tables, self.labels, self._layout = InBulk(values, tables), labels, layout

    def log_odds(self, flat: Array) -> list[Array]:
        """Return each vector's log odds, with axes (row of `flat`, element, value)."""
        return self._tables(len(flat), lambda rows: [*self._layout.to_point(flat[rows]).values()])

    def __call__(self, flat: Array) -> Array:
        """Return flat vectors with their labels drawn."""
        table = flat.reshape(-1, flat.shape[-1]).copy()
        if not len(table):
            return flat
        digests = (hashlib.blake2b(row.tobytes(), digest_size=16) for row in table)
        generators = [np.random.default_rng(int.from_bytes(x.digest())) for x in digests]
        for (name, values), odds in zip(self.labels.items(), self.log_odds(table)):
            for row, rng, row_odds in zip(table, generators, odds):
                row[self._layout.slices[name]] = values.start + (
                    row_odds + rng.gumbel(size=row_odds.shape)
                ).argmax(axis=1)
        return table.reshape(flat.shape)

    def with_chances(self, flat: Array) -> tuple[Array, Array]:
        """Return flat vectors with their labels drawn, and the log chance of each one's."""
        drawn, total = self(flat), np.zeros(len(flat))
        for (name, values), odds in zip(self.labels.items(), self.log_odds(flat)):
            cells = drawn[:, self._layout.slices[name], None].astype(int) - values.start
            with np.errstate(all="ignore"):
                total += np.take_along_axis(special.log_softmax(odds, 2), cells, 2).sum(axis=(1, 2))
        return drawn, total

    def labellings(self, flat: Array) -> Array:
        """Return copies of a flat vector with all its labels alike, for each of their values."""
        copies = np.tile(flat, (max(map(len, self.labels.values())), 1))
        for name, values in self.labels.items():
            copies[:, self._layout.slices[name]] = np.resize(values, len(copies))[:, None]
        return copies


class Summed(NamedTuple):
    """The density without the labels, and a layout that samples the rest and completes it."""

    logp: Any
    layout: Layout


def _unchecked(graph: Any) -> Any:
    """Give zero density where a check would raise, as PyMC does when it compiles."""
    fgraph = FunctionGraph(outputs=[graph], clone=True, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(fgraph)
    return fgraph.outputs[0]


def _log_odds(model: Any, labels: LatentLabels, size: int) -> tuple[Any, Any]:
    """Return the rows' log density for each value, and whether those can be trusted."""
    by_row = []
    for rv, term in zip(labels.axes, model.logp([*labels.axes], sum=False)):
        # Only scalar parameters are sure to have an element for each row.
        if rv in model.observed_RVs and not any(getattr(rv.owner.op, "ndims_params", [1])):
            term = checked_by_row(term)
        by_row.append(
            term.sum(axis=[i for i in range(term.ndim) if i != term.ndim + labels.axes[rv]])
        )
    value, total = model.rvs_to_values[labels.rv], pt.add(*by_row, pt.zeros(size))
    nodes = (x.owner for x in ancestors([total]) if x.owner)
    checks = [x for n in nodes if isinstance(n.op, CheckParameterValue) for x in n.inputs[1:]]
    valid = pt.all([np.array(True), *(x for x in checks if value in ancestors([x]))])
    filled = ({value: pt.as_tensor(np.full(size, v, value.dtype))} for v in labels.values)
    total = _unchecked(total)
    columns, valids = zip(*(graph_replace([total, valid], x, strict=False) for x in filled))
    # One row's invalid parameter would rule out that value for every row.
    return columns, pt.eq(pt.all(valids), pt.any(valids))


def _log_sum(columns: Sequence[Any]) -> Any:
    """Sum over the values in logs, column by column, so that the loop over rows is vectorised."""
    top = columns[0]
    for column in columns[1:]:
        top = pt.maximum(top, column)
    top = disconnected_grad(pt.switch(pt.isinf(top), 0.0, top))
    return top + pt.log(pt.add(*(pt.exp(column - top) for column in columns), 0.0))


def _has_impossible_labels(draws: LabelDraws, layout: Layout, initial: Array) -> bool:
    flats = np.tile(initial, (_PROBES, 1))
    reals = layout.order[layout.n_discrete :]
    flats[:, reals] += _JITTER * np.random.default_rng(0).normal(size=(_PROBES, reals.size))
    return any(np.isinf(x).any() for x in draws.log_odds(flats))


def _summed(
    model: Any, found: Sequence[LatentLabels], whole: Layout, initial: Array
) -> Summed | None:
    labels = {model.rvs_to_values[x.rv].name: x.values for x in found}
    sizes = {v.name: v.size for v in whole.variables}
    tables, trusted = zip(*(_log_odds(model, x, sizes[name]) for x, name in zip(found, labels)))
    terms = [*model.basic_RVs, *model.potentials]
    others = [x for x in terms if not any(x in group.axes for group in found)]
    logp = model.logp(others) + pt.add(*(_log_sum(table).sum() for table in tables), 0.0)
    logp = pt.switch(pt.all(trusted), logp, np.nan)
    draws = LabelDraws(model.value_vars, [pt.stack(x, axis=1) for x in tables], labels, whole)
    layout = Layout(whole.variables, sizes.keys() - labels.keys(), draws)
    if layout.size > _FEW_REALS + layout.n_discrete and _has_impossible_labels(
        draws, layout, initial
    ):
        return None
    return Summed(logp, layout)


def sum_out_labels(model: Any, whole: Layout, initial: Array) -> Summed | None:
    """Return the model without its labels, or None if it has none that can be summed out."""
    # The density is guarded against integers without bounds as a whole, and not term by term.
    if np.isinf(whole.upper - whole.lower)[: whole.n_discrete].any() or not whole.n_tables:
        return None
    # Without a real variable, there would be nothing to seed the labels' draws.
    if whole.n_discrete == whole.size or not (found := find_latent_labels(model, whole)):
        return None
    try:
        with np.errstate(all="ignore"):
            return _summed(model, found, whole, initial)
    except Exception as error:  # the labels can still be sampled
        _log.debug("The labels could not be summed out: %r", error)
        return None
