"""Restore over a piecewise-deterministic Markov process."""

from collections.abc import Sequence
from typing import Any

from pymc_restore.adapt.choices import coverage_flags
from pymc_restore.errors import check_number
from pymc_restore.model.dynamics import require_reals
from pymc_restore.paper.flow_chain import run_flow, run_within_bounds
from pymc_restore.paper.flow_design import design_flow, flow_interval
from pymc_restore.paper.session import Session

_DYNAMICS = ("zigzag", "bouncy")


def sample_pdmp(
    draws: int = 1000,
    *,
    dynamics: str = "zigzag",
    regeneration: Any = None,
    log_c: float | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    model: Any = None,
    rng: Any = None,
) -> Any:
    """Sample with a zigzag or bouncy flow that regenerates, each time with a new velocity.

    Turns and regenerations are simulated by thinning, under bounds that are found numerically, so
    the draws are not exact. A run whose bounds fail often enough to matter is repeated with safer
    ones, and is an error if that does not help. The log density must be continuous and have a
    gradient. Kinks do no harm.

    Parameters
    ----------
    draws : int, default 1000
        Draws per chain, at evenly spaced times.
    dynamics : {"zigzag", "bouncy"}
        Reverse one coordinate of the velocity at a time, or reflect it off the density's contours.
    regeneration : optional
        As for `RestoreStep`. By default learned.
    log_c : float, optional
        Log of the constant in the regeneration rate C mu / p. By default regenerations are as
        frequent as turns.
    chains, cores, random_seed, progressbar, var_names, model, rng : optional
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
        `sample_stats.attrs` has `restore_bound_violations`, a count, and `restore_missed_share`:
        an estimate of the share of tours that lost an event to them.
    """
    if not isinstance(dynamics, str) or dynamics not in _DYNAMICS:
        raise ValueError(f"`dynamics` must be one of {_DYNAMICS}, not {dynamics!r}.")
    log_c = None if log_c is None else check_number("log_c", log_c, positive=False)
    session = Session(model, rng, draws, chains, cores, random_seed, progressbar, var_names)
    target, learned = session.target, session.learned
    require_reals(target)
    mu = session.mu(regeneration)
    if mu is None:
        raise ValueError(
            'regeneration="minimal" is for dynamics that do not leave the target invariant. For '
            "a flow it would be the target itself. Leave `regeneration` unset."
        )
    flags = (
        0
        if regeneration is None
        else coverage_flags(mu, learned.fit, learned.labels.modes(learned.fit.pool.states))
    )
    process = design_flow(target, learned, mu, dynamics == "zigzag", log_c, session.rng)
    interval = flow_interval(target, process, learned.log_z, session.rng)
    thinned = run_within_bounds(
        lambda process: session.run(target, run_flow, process, interval), process, target.layout
    )
    return session.output(
        thinned.runs,
        process.flow.log_c,
        flags,
        bound="numerical",
        bound_violations=thinned.violations,
        missed_share=thinned.missed_share,
    )
