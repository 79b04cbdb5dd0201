"""Gather the calls that many evaluations of a graph make to vectorized functions.

A graph takes one point at a time. So it is run twice: once to learn each function's arguments, and
again with the results of one call for them all.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymc_restore._jit import Array

T = TypeVar("T")


class _Pass(threading.local):
    asked: dict[Callable, dict[bytes, list[Array]]] | None = None
    answers: dict[tuple[Callable, bytes], float] | None = None


_pass = _Pass()


def is_gathering() -> bool:
    """Whether this evaluation's result will be thrown away."""
    return _pass.asked is not None


def through_batch(function: Callable[..., Array], arguments: list[Array]) -> float:
    """Return `function` of one row: from the present batch if there is one, and else by itself."""
    key = b"".join(x.tobytes() for x in arguments)
    if _pass.asked is not None:
        _pass.asked[function][key] = arguments
        return 0.0
    if _pass.answers and (function, key) in _pass.answers:
        return _pass.answers[function, key]
    return function(*(x[None] for x in arguments))[0]


def in_batches(evaluate: Callable[[], T]) -> T:
    """Return `evaluate()`, with one call to each vectorized function."""
    asked = _pass.asked = defaultdict(dict)
    try:
        evaluate()
        _pass.asked = None
        _pass.answers = {
            (function, key): value
            for function, rows in asked.items()
            for key, value in zip(rows, function(*map(np.array, zip(*rows.values()))))
        }
        return evaluate()
    finally:
        _pass.asked = _pass.answers = None
