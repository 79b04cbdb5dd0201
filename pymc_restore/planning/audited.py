"""Every run is audited where it went, and starts again without any shortcut that fails."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from pymc_restore.backends.numba.calling import evaluate
from pymc_restore.backends.pymc.audit import Audit, FailedAudit
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.driver.blocks import Ledger
from pymc_restore.driver.tuned import Tuned
from pymc_restore.errors import RestoreError
from pymc_restore.flags import SHORTCUTS
from pymc_restore.planning.plans import build_target

T = TypeVar("T")
_log = logging.getLogger("pymc_restore")
_FEW = 3  # points of each kind
_SPREADS = np.array([0.3, 1.0, 3.0, 3.0])  # around the initial point


def without_failed_shortcuts(
    attempt: Callable[[tuple[str, ...]], T], dropped: tuple[str, ...] = ()
) -> T:
    """Return `attempt(dropped)`, with more shortcuts dropped for as long as its audit fails."""
    while True:
        try:
            return attempt(dropped)
        except FailedAudit as failure:
            if failure.shortcut in dropped:
                raise RestoreError(
                    "The log density was not the same when it was computed again at the same "
                    "values. Look for a custom Op that is random, or that keeps state."
                ) from None
            _log.warning(
                "Starting again without %s, which changed the density.", SHORTCUTS[failure.shortcut]
            )
            dropped = (*dropped, failure.shortcut)


def _around_the_start(target: Target) -> Array:
    layout = target.layout
    noise = np.random.default_rng(0).standard_normal((_SPREADS.size, layout.size))
    noise[:, : layout.n_discrete] = 0
    return (target.initial[layout.order] + _SPREADS[:, None] * noise).clip(
        layout.lower, layout.upper
    )


@contextmanager
def blaming_shortcuts(target: Target) -> Iterator[None]:
    """Audit a target before its model is blamed for an error."""
    try:
        yield
    except RestoreError:
        Audit(target).check(_around_the_start(target))
        raise


def audit_plan(audit: Audit, tuned: Tuned) -> None:
    """Audit at draws of mu, which also reach where a shortcut has removed mass, and at modes."""
    target = audit.target
    probes = tuned.fingerprint.states[: None if target.layout.complete else _FEW]
    audit.check(np.vstack([probes, tuned.modes.flat[:_FEW, target.layout.order]]))
    process = tuned.pace.process
    if process.symmetry or process.whitening:
        states = process.mixture.draw(np.random.default_rng(0), _FEW)
        logp = evaluate(target.layout, target.density(process.symmetry, process.whitening), states)
        states, excess = process.to_model(states)
        audit.check(states, logp - excess)
    if target.layout.complete:  # a sum that fails can hide a whole mode from the search
        audit.check(_around_the_start(target))


def audited_target(model: Any, states: Callable[[Target], Array]) -> Target:
    """Return a target that passes its audit at the `states` that a function finds for it."""

    def attempt(dropped: tuple[str, ...]) -> Target:
        target = build_target(model, None, dropped=dropped)
        with blaming_shortcuts(target):
            found = states(target)
        Audit(target).check(found[:: len(found) // (2 * _FEW) + 1])
        return target

    return without_failed_shortcuts(attempt)


def audit_draws(audit: Audit, ledgers: list[Ledger]) -> None:
    """Audit the densities that a run's latest draws were made with, and their extremes."""
    pieces = [
        x
        for ledger in ledgers
        for block in ledger.blocks[-1:]
        for x in block.pieces
        if len(x.draws)
    ]
    if pieces:
        logp = np.concatenate([x.draws["logp"] for x in pieces])
        rows = np.argsort(logp)[np.linspace(0, logp.size - 1, _FEW).astype(int)]
        starts = np.cumsum([0, *(len(x.draws) for x in pieces)])
        owners = starts.searchsorted(rows, "right") - 1
        states = np.array([pieces[k].states[row - starts[k]] for k, row in zip(owners, rows)])
        audit.check(states, logp[rows])
