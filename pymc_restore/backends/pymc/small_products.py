"""Small matrix products as plain loops. BLAS takes a lock for each, and threads then queue."""

import math
from typing import Any

import numba
import numpy as np
from pytensor.tensor.math import Dot

from pymc_restore.backends.numba.store import source_digest

_MOST_MULTIPLICATIONS = 10_000


def small_product(op: Any, node: Any) -> tuple[Any, str] | None:
    """Return a numba function and its key, if a node multiplies small matrices of known shapes."""
    if not (isinstance(op, Dot) and node is not None):
        return None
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

    options = dict(no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})
    return numba.njit(product, **options), f"product {sizes} {source_digest(__name__)}"
