"""The few operations for which PyTensor's numba code is slow to run, or to compile."""

import math
from typing import Any

import numba
import numpy as np
from pytensor.tensor.basic import Split
from pytensor.tensor.math import Dot

from pymc_restore.jit.store import source_digest

_MOST_MULTIPLICATIONS = 10_000
_CALLEE = dict(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _small_product(node: Any) -> tuple[Any, str] | None:
    """Multiply in plain loops. BLAS takes a lock for each product, and threads then queue."""
    if any(x.dtype != "float64" or x.ndim != 2 or None in x.type.shape for x in node.inputs):
        return None
    rows, inner, columns = sizes = *node.inputs[0].type.shape, node.inputs[1].type.shape[1]
    if math.prod(sizes) > _MOST_MULTIPLICATIONS or inner != node.inputs[1].type.shape[0]:
        return None

    def product(left: Any, right: Any) -> Any:
        result = np.empty((rows, columns))
        for i in range(rows):
            for j in range(columns):
                total = 0.0
                for k in range(inner):
                    total += left[i, k] * right[k, j]
                result[i, j] = total
        return result

    return numba.njit(product, fastmath={"reassoc", "contract"}, **_CALLEE), f"product {sizes}"


_SPLIT = """
def split(x, sizes):
    end0 = 0
    {ends}
    if end{count} != x.shape[{axis}] or min({sizes}) < 0:
        raise ValueError
    return {parts}
"""


def _split(node: Any) -> tuple[Any, str] | None:
    """Take slices. PyTensor's error message takes seconds to compile, and cannot be cached."""
    axis, count = getattr(node.op, "axis", None), len(node.outputs)
    if axis is None or count < 2:
        return None
    lead, names = ":, " * (axis % node.inputs[0].ndim), dict[str, Any](__name__=__name__)
    source = _SPLIT.format(
        count=count,
        axis=axis,
        ends="; ".join(f"end{i + 1} = end{i} + int(sizes[{i}])" for i in range(count)),
        sizes=", ".join(f"sizes[{i}]" for i in range(count)),
        parts=", ".join(f"x[{lead}end{i}:end{i + 1}]" for i in range(count)),
    )
    exec(source, names)
    return numba.njit(names["split"], **_CALLEE), source


def faster_op(node: Any) -> tuple[Any, str] | None:
    """Return a numba function and its key, if we have a better one for a node."""
    build = {Dot: _small_product, Split: _split}.get(type(node.op))
    found = build(node) if build else None
    return found and (found[0], f"{found[1]} {source_digest(__name__)}")
