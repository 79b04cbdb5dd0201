"""Digests of a model and its data, which tell a checkpoint's model from any other.

A graph is reduced to its form, its numbers, its columns of data and its operations. Two graphs of
one form must have the same numbers. The form itself may change, when a sum is written in another
order or by another PyMC: the data and the operations must then still agree.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc
import pytensor
from pymc.backends.arviz import find_observations
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.graph import shared_data

_REARRANGING = ("Add", "Mul", "Cast", "Identity", "Second")


def _numbers(value: Any) -> Array | None:
    """Return data as floats, whatever their type and their order in memory."""
    if hasattr(value, "nnz"):
        entries = value.tocsr().sorted_indices().tocoo()
        value = np.column_stack([entries.row, entries.col, entries.data])
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    return np.where(np.isnan(array), np.nan, array.astype(float) + 0.0)  # one NaN, and one zero


def digest(*parts: Any) -> str:
    """Hash strings and arrays of numbers. An array's axes of length one do not count."""
    total = hashlib.sha256()
    for part in parts:
        array = None if isinstance(part, str) else _numbers(part)
        if array is None:
            total.update(json.dumps(str(part)).encode())
        else:
            total.update(str(array.squeeze().shape).encode() + array.astype("<f8").tobytes())
    return total.hexdigest()[:32]


def _walk(root: Any, blockers: set, enter: bool) -> Iterator[Any]:
    """Yield a graph's variables, and if `enter` those inside its loops and subgraphs."""
    for variable in ancestors([root], blockers=blockers):
        yield variable
        if enter and variable.owner and variable not in blockers:
            for inner in getattr(variable.owner.op, "inner_outputs", ()):
                yield from _walk(inner, set(), enter)


def _describe(root: Any, blockers: set, detailed: bool) -> dict[str, str]:
    """Digest a graph. Unless `detailed`, leave out the details that PyMC's versions differ in."""
    variables = list(_walk(root, blockers, detailed))
    places = {variable: i for i, variable in enumerate(variables)}
    form, numbers, columns, operations = [], [], set(), []
    for x in variables:
        if x.owner and x not in blockers:
            op = x.owner.op
            name = type(getattr(op, "scalar_op", op)).__name__
            form.append(f"{name}{[places[i] for i in x.owner.inputs]}")
            if detailed and isinstance(op, Elemwise) and name not in _REARRANGING:
                operations.append(name)
        elif isinstance(x, Constant | SharedVariable):
            value = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
            form.append("number")
            if (array := _numbers(value)) is not None:
                numbers.append(array)
                if array.size > 1 and (detailed or np.dtype(x.dtype).kind == "f"):
                    rows = np.moveaxis(array, np.argmax(array.shape), -1)
                    rows = rows.reshape(-1, rows.shape[-1])
                    columns |= {digest(row) for row in rows if (row != row[0]).any()}
        else:
            form.append(str(x.name))
    return {
        "form": digest(*form),
        "numbers": digest(*numbers),
        "columns": digest(*sorted(columns)),
        "operations": digest(*sorted(operations)),
    }


def _libraries() -> str:
    return f"PyMC {pymc.__version__}, PyTensor {pytensor.__version__}"


def identify(model: Any, densities: list[Any]) -> dict[str, Any]:
    """Describe a model's data and the `densities` of its terms, in a form that JSON keeps."""
    terms, known = [*model.basic_RVs, *model.potentials], set(model.basic_RVs)
    data = {
        x.name: x.get_value(borrow=True)
        for x in shared_data(densities)
        if x.name in model.named_vars
    }
    return {
        "libraries": _libraries(),
        "data": {name: digest(x) for name, x in (data | find_observations(model)).items()},
        "definitions": {x.name: _describe(x, known - {x}, detailed=False) for x in terms},
        "densities": {
            x.name: _describe(logp, set(), detailed=True) for x, logp in zip(terms, densities)
        },
    }


def _agree(one: dict[str, str], other: dict[str, str]) -> bool:
    keys = ("numbers",) if one["form"] == other["form"] else ("columns", "operations")
    return all(one[key] == other[key] for key in keys)


def differences(saved: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """Name the variables and data in which two identities differ."""
    part = "densities" if saved["libraries"] == present["libraries"] else "definitions"
    old, new = saved[part], present[part]
    names = old.keys() ^ new.keys()
    names |= {name for name in old.keys() & new.keys() if not _agree(old[name], new[name])}
    shared = saved["data"].keys() & present["data"].keys()
    return sorted(names | {name for name in shared if saved["data"][name] != present["data"][name]})
