"""Find kinks, steps and walls in a log density. A diffusion can have none, and a flow only kinks.

The search zooms in on the largest fourth difference along lines through the posterior. At each
eightfold zoom that falls 4,096-fold if the density is smooth, eightfold at a kink, and not at all
at a step. It needs only values, so it sees into black boxes and ignores branches that join well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.model.target import Target

_CELLS = 32
_ZOOMS = 7
_NEGLIGIBLE = 12.0  # a drop in log density beyond which a flaw cannot bias the draws
_SMALLEST_FLAW = 1e-7  # above the seams in approximations of special functions
_SLOW_FALL = 20.0  # a jump in the second derivative does no harm, and gives 64
_NO_FALL = 4.0  # a kink gives at least 5 in one of any three zooms
_STANDS_OUT = 30.0  # from its neighbours, as rounding noise does not


class _Closeup(NamedTuple):
    """The largest fourth difference on a stretch of a line."""

    size: float
    typical: float
    start: Array
    end: Array
    wall: bool
    at_edge: bool


def _closeup(
    function: Callable[[Array], Array], start: Array, end: Array, lowest: float
) -> _Closeup:
    states = np.linspace(start, end, _CELLS + 1)
    logp = function(states)
    windows = np.lib.stride_tricks.sliding_window_view(np.fmax(logp, lowest - 1e6), 5)
    sizes = np.abs(np.diff(windows, 4)[:, 0]) * (windows.max(axis=1) > lowest)
    i = int(sizes.argmax())
    wall = sizes[i] > 0 and not np.isfinite(logp[i : i + 5]).all()
    return _Closeup(
        sizes[i],
        float(np.median(sizes)),
        states[i],
        states[i + 4],
        bool(wall),
        i in (0, len(sizes) - 1),
    )


def _flaw(
    function: Callable[[Array], Array],
    start: Array,
    end: Array,
    logp: float,
    noise: float,
    fall: float,
) -> _Closeup | None:
    """Return the place of a flaw between two states, if there is one."""
    seen: list[_Closeup] = []
    while len(seen) < _ZOOMS and sum(view.size <= noise for view in seen) < 2:
        seen.append(_closeup(function, start, end, logp - _NEGLIGIBLE))
        start, end = seen[-1].start, seen[-1].end
        if seen[0].at_edge:  # a line that ends just inside a sharp bend takes it for a step
            return None
        if len(seen) > 2 and seen[-1].wall:
            return seen[-1]
    sizes = np.array([view.size for view in seen[-4:]])
    if len(seen) < 4 or (sizes[:-1] >= fall * sizes[1:]).any():
        return None
    last = [view for view in seen if view.size > noise][-1]
    return last if last.size > _STANDS_OUT * last.typical else None


def find_flaw(
    target: Target,
    function: Callable[[Array], Array],
    states: Array,
    weights: Array,
    fall: float = _SLOW_FALL,
) -> _Closeup | None:
    """Search among weighted posterior draws for differences that shrink by less than `fall`."""
    rng, n = np.random.default_rng(0), 300 if target.native else 40
    starts, others = states[rng.choice(len(states), (2, n), p=weights)]
    ends = starts + rng.uniform(1, 2, (n, 1)) * (others - starts)
    spread = np.median(np.abs(others - starts), axis=0) + np.finfo(float).tiny
    for start, end, value in zip(starts, ends, function(starts)):
        rounding = target.precision * (1 + abs(value) + (np.abs(start) / spread).sum())
        if flaw := _flaw(function, start, end, value, _SMALLEST_FLAW + 100 * rounding, fall):
            return flaw
    return None


def require_smooth(target: Target, states: Array, weights: Array) -> None:
    """Raise if the log density has a flaw among some weighted draws of the posterior."""
    if flaw := find_flaw(target, target.evaluate, states, weights):
        what = "a hard constraint" if flaw.wall else "a kink or a step"
        raise RestoreError(
            f"The log density has {what} at {target.layout.describe(flaw.start)}, and a "
            "diffusion needs it twice differentiable: its draws would follow another density. "
            "Use RestoreStep, or `sample_exact` with its default dynamics."
        )


def require_continuous(target: Target, states: Array, weights: Array) -> None:
    """Like `require_smooth`, but let kinks pass."""
    if flaw := find_flaw(target, target.evaluate, states, weights, _NO_FALL):
        what = "a hard constraint" if flaw.wall else "a step or an infinite slope"
        raise RestoreError(
            f"The log density has {what} at {target.layout.describe(flaw.start)}, and a flow "
            "turns only where the gradient tells it to: its draws would follow another density. "
            "Use RestoreStep."
        )
