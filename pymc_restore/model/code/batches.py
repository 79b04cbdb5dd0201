"""Evaluate a density at several points together, so that a large design matrix is read once.

The rewritten graph is cut at its products of such a matrix and a vector. One native function gives
a point's vectors, BLAS multiplies those of all the points, and another function does the rest.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.compile.ops import DeepCopyOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot

from pymc_restore.core.arrays import Array
from pymc_restore.jit.collector import collector_paused
from pymc_restore.model.code.graph import COMPILE_LOCK
from pymc_restore.model.code.native import NativeFunction

BATCH = 16
FEWEST = 4  # points, for a batch to beat single calls
_LARGE = 400_000  # numbers; a smaller matrix stays in the processor's cache between calls
_made: WeakKeyDictionary[NativeFunction, "Batches | None"] = WeakKeyDictionary()


class _Product(NamedTuple):
    vector: Any
    result: Any
    matrix: Array  # result = vector @ matrix


def _product(node: Any, data: dict[Any, Array]) -> _Product | None:
    if not isinstance(node.op, Dot) or any(x.dtype != "float64" for x in node.inputs):
        return None
    for side in (0, 1):
        matrix, vector = data.get(node.inputs[side]), node.inputs[1 - side]
        if matrix is None or matrix.ndim != 2 or matrix.size < _LARGE:
            continue
        if not isinstance(vector, Constant) and (
            vector.ndim == 1 or vector.type.shape[1 - side] == 1
        ):
            return _Product(vector, node.outputs[0], matrix if side else matrix.T)
    return None


def _first_products(whole: NativeFunction) -> list[_Product]:
    """List the large products whose vectors depend on no other."""
    nodes = (x.owner for x in ancestors(whole.outputs) if x.owner)
    found = [product for node in nodes if (product := _product(node, whole.data))]
    results = {product.result for product in found}
    return [product for product in found if results.isdisjoint(ancestors([product.vector]))]


class Batches:
    """A native function of one output, cut at some of its products."""

    def __init__(self, whole: NativeFunction, products: list[_Product]) -> None:
        self._matrices = [product.matrix for product in products]
        self._ends = np.cumsum([len(matrix) for matrix in self._matrices])
        # Copies, since an in-place operation may overwrite one vector to compute another.
        vectors = [DeepCopyOp()(product.vector) for product in products]
        self._before = whole.part(vectors, int(self._ends[-1]))
        shapes = {
            x.result: [1 if n == 1 else x.matrix.shape[1] for n in x.result.type.shape]
            for x in products
        }
        self._after = whole.part(whole.outputs, 1, {x: np.empty(n) for x, n in shapes.items()})

    def __call__(self, flats: Array) -> Array:
        """Return the value at each point, or NaN where native code failed."""
        flats, link = np.ascontiguousarray(flats), self._before.link()
        vectors, values = np.zeros((len(flats), self._ends[-1])), np.full((len(flats), 1), np.nan)
        begun = [self._before.finishes(*row, link) for row in zip(flats, vectors)]
        with np.errstate(all="ignore"):
            results = [x @ m for x, m in zip(np.split(vectors, self._ends, axis=1), self._matrices)]
        link = self._after.link()
        for i in np.flatnonzero(begun):
            link[1 : 1 + len(results)] = [result[i].ctypes.data for result in results]
            if not self._after.finishes(flats[i], values[i], link):
                values[i] = np.nan
        return values[:, 0]


def batches_of(whole: NativeFunction | None) -> Batches | None:
    """Return a way to evaluate a scalar function in batches, if that would save time."""
    if whole is None or not whole.large_matrix or len(whole.outputs) > 1:
        return None
    with COMPILE_LOCK, collector_paused():
        if whole not in _made:
            products = _first_products(whole)
            _made[whole] = Batches(whole, products) if products else None
        return _made[whole]
