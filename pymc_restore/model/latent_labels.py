"""Which integer vectors of a model are labels: one for each row of data, and nothing more.

That must be certain, so it is read from the graph and not from trials.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_restore.core.layout import Layout

_FEWEST_LABELS, _MOST_VALUES = 10, 8  # each value is a copy of the likelihood's graph


class LatentLabels(NamedTuple):
    """A vector, its values, and the variables whose log densities have a row for each element.

    `axes` says which axis of each one's log density, counted from the last, runs over the rows.
    """

    rv: Any
    values: range
    axes: dict[Any, int]


def _axis_after(node: Any, axes: dict[Any, int]) -> int | None:
    """Follow the rows through an operation. None if it could mix them."""
    op, marked = node.op, [x for x in node.inputs if x in axes]
    if isinstance(op, RandomVariable):
        cores = dict(zip(op.dist_params(node), op.ndims_params))
        found = {axes[x] + cores.get(x, x.ndim) for x in marked}
        return min(found) if len(found) == 1 and min(found) < 0 else None
    if len({axes[x] for x in marked}) > 1:
        return None
    axis, ndim = axes[marked[0]], node.outputs[0].ndim
    if isinstance(op, DimShuffle):
        place = axis + marked[0].ndim
        return op.new_order.index(place) - ndim if place in op.new_order else None
    if type(op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1"):  # `table[labels]`
        first_index = not isinstance(getattr(op, "idx_list", [0])[0], slice)
        plain = marked == node.inputs[1:] and marked[0].ndim == 1 and marked[0].dtype != "bool"
        return -ndim if plain and first_index else None
    return axis if isinstance(op, Elemwise | ViewOp) else None


def _keeps_rows(model: Any, observed: Any, rv: Any, axis: int) -> bool:
    """Whether an observed variable's density keeps rows apart. A user's own need not."""
    op = observed.owner.op
    if type(op).__module__.startswith(("pymc.", "pytensor.")) and not isinstance(op, CustomDistRV):
        return True
    (term,), axes = model.logp([observed], sum=False), {model.rvs_to_values[rv]: -1}
    mixed: set[Any] = set()
    for node in toposort([term]):
        if isinstance(node.op, CheckParameterValue):  # its conditions are audited
            if node.inputs[0] in axes:
                axes[node.outputs[0]] = axes[node.inputs[0]]
            elif node.inputs[0] in mixed:
                mixed.update(node.outputs)
        elif not mixed.isdisjoint(node.inputs):
            mixed.update(node.outputs)
        elif any(x in axes for x in node.inputs):
            if (after := _axis_after(node, axes)) is None:
                mixed.update(node.outputs)
            else:
                axes |= dict.fromkeys(node.outputs, after)
    return axes.get(term) == axis


def _rows(model: Any, rv: Any) -> dict[Any, int] | None:
    """Map each variable or potential that depends on a vector to the axis of its rows."""
    axes, terms = {rv: -1}, {rv: -1}
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if not any(x in axes for x in node.inputs):
            continue
        if (axis := _axis_after(node, axes)) is None:
            return None
        if not isinstance(node.op, RandomVariable):
            axes |= dict.fromkeys(node.outputs, axis)
        elif node.outputs[-1] in model.observed_RVs and _keeps_rows(
            model, node.outputs[-1], rv, axis
        ):
            terms[node.outputs[-1]] = axis
        else:
            return None
    return terms | {x: axes[x] for x in model.potentials if x in axes}


def find_latent_labels(model: Any, layout: Layout) -> list[LatentLabels]:
    """List the vectors that can be summed out, element by element. No two share a term."""
    found: list[LatentLabels] = []
    for value, variable in zip(model.value_vars, layout.variables):
        rv, low, high = model.values_to_rvs[value], np.min(variable.lower), np.max(variable.upper)
        if not (
            isinstance(rv.owner.op, pm.Bernoulli | pm.Categorical | pm.DiscreteUniform)
            and variable.shape == (variable.size,)
            and variable.size >= _FEWEST_LABELS
            and high - low < _MOST_VALUES
        ):
            continue
        axes = _rows(model, rv)
        if axes and not any(axes.keys() & other.axes.keys() for other in found):
            found.append(LatentLabels(rv, range(int(low), int(high) + 1), axes))
    return found
