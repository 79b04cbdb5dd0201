"""What a target that runs in Python remembers of its calls."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.python.calls import Memo
from pymc_restore.model.python.results import Shapes
from pymc_restore.model.target import Target

_PROBES = 4  # of each outcome


def _evaluated(target: Target) -> tuple[Array, Array]:
    seen = [x.seen() for x in target.logged]
    flats = np.vstack([target.initial[None][:0], *(x for x, _ in seen)])
    return flats[:, target.layout.order], np.concatenate([np.empty(0), *(x for _, x in seen)])


def seen_states(target: Target) -> tuple[Array, Array]:
    """Return the states of positive density that Python has evaluated, and their values."""
    states, logp = _evaluated(target)
    states, logp = states[np.isfinite(logp)], logp[np.isfinite(logp)]
    if target.symmetry:
        states = target.symmetry.canonical(states)
        logp = logp + target.symmetry.log_weights(states)
    return states, logp


def telling_states(target: Target) -> Array:
    """Return a few evaluated states of each outcome. A bug that is fixed shows at the failures."""
    (states, logp), rng = _evaluated(target), np.random.default_rng(0)
    ordinary = (np.abs(states) < target.layout.limit).all(axis=1)
    outcomes = np.isnan(logp), logp < -1e10, np.abs(logp) <= 1e10
    return np.vstack([rng.permutation(states[x & ordinary])[:_PROBES] for x in outcomes])


def forget_calls(target: Target) -> None:
    """Have every call made again, since a function may have changed."""
    target.call_log.memo, target.call_log.at_draws = Memo(), {}
    for function in target.logged:
        function.outputs = Memo()


@contextmanager
def afresh(target: Target) -> Iterator[None]:
    """Make the calls of a block anew, and then go back to what was remembered."""
    call_log, outputs = target.call_log, [x.outputs for x in target.logged]
    before, call_log.journal = (call_log.memo, call_log.at_draws, call_log.journal), None
    forget_calls(target)
    try:
        yield
    finally:
        call_log.memo, call_log.at_draws, call_log.journal = before
        for function, memo in zip(target.logged, outputs):
            function.outputs = memo


def derived_shapes(target: Target) -> Shapes:
    """Return the shapes of the values that the black boxes have returned beside their own."""
    return target.logged[0].derived_shapes if target.logged else {}


def derived_values(target: Target, states: Array) -> dict[str, Array]:
    """Return those values at some states, from the calls that were made there."""
    if not derived_shapes(target):
        return {}
    return target.logged[0].derived(target.layout.to_flat(states, target.initial))


def calls_at(target: Target, states: Array) -> dict[bytes, Array]:
    """Return what another process needs to give `derived_values` at some states."""
    if not derived_shapes(target):
        return {}
    return target.logged[0].results_at(target.layout.to_flat(states, target.initial))
