"""Where a run's density is audited: where it went, and where a shortcut could hide mass."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.model.audit import Audit
from pymc_restore.model.target import Target
from pymc_restore.plan.record import Tuned
from pymc_restore.run.blocks import Ledger

_FEW = 3  # points of each kind
_SPREADS = np.array([0.3, 1.0, 3.0, 3.0])  # around the initial point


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
        logp = process.view(target).evaluate(states)
        states, excess = process.to_model(states)
        audit.check(states, logp - excess)
    if target.layout.complete:  # a sum that fails can hide a whole mode from the search
        audit.check(_around_the_start(target))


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
