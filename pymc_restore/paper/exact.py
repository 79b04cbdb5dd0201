"""Independent exact draws, by coupling from the past."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError, check_number
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.paper.bounds import candidates, supremum
from pymc_restore.paper.general_chain import rate_too_low, run_general
from pymc_restore.paper.potential import read_bounds
from pymc_restore.paper.session import Session, read_floor
from pymc_restore.process.chain import Chain, Process, Stretch
from pymc_restore.process.jump import Rates
from pymc_restore.process.tallies import RateTooLow

_DYNAMICS = ("jump", "constant", "diffusion")
_MOST_TRIES_PER_DRAW = 1e6


def _run_jumps(target: Target, process: Process, seed: int, n: int) -> Stretch:
    chain = Chain(target, process, np.random.default_rng(seed))
    chain.state["wait"] = np.inf
    try:
        return chain.run(n, np.inf)
    except RateTooLow:
        raise rate_too_low(
            chain.state["kappa"], process.rates.floor, target.layout.describe(chain.x)
        ) from None


def _checked_bound(session: Session, mu: Any, log_bound: float | None) -> float:
    """Return a bound on log(p / mu): the user's if no search refutes it, or one found here."""
    target, layout = session.target, session.target.layout

    def log_ratio(states: Array) -> Array:
        return target.evaluate(states) - mu.logpdf(states)

    states = candidates(session.learned, layout, session.rng, 8000 if target.native else 1000)
    largest, where = supremum(log_ratio, states, layout.n_tables, session.rng)
    if log_bound is not None and largest > log_bound + 1e-9:
        raise RestoreError(
            f"The bound fails: log(p / mu) is {largest:.8g} at {layout.describe(where)}, above the "
            f"{log_bound:.8g} that `log_bound` or `floor` promises. Correct it, or leave it unset."
        )
    log_bound = largest + 0.1 if log_bound is None else log_bound
    excess = log_bound - session.learned.log_z
    if not excess < np.log(_MOST_TRIES_PER_DRAW):
        digits = excess / np.log(10)
        raise RestoreError(
            f"An exact draw would take about 10^{digits:.0f} tries, because the "
            "bound on p / mu is so far above the evidence. Use a tighter bound, a regeneration "
            "distribution that is closer to the posterior and has heavier tails, or RestoreStep."
        )
    return log_bound


def _exact_jumps(
    session: Session,
    mu: Any,
    floor: float | None,
    log_c: float | None,
    log_bound: float | None,
    holding_rate: float | None,
) -> Any:
    if mu is None:
        raise ValueError(
            'regeneration="minimal" is for diffusions. Here it would be the target itself.'
        )
    if floor is not None and log_bound is None:
        log_bound = (log_c or 0.0) - np.log(floor)
    source = "numerical" if log_bound is None else "given"
    log_bound = _checked_bound(session, mu, log_bound)
    if floor is not None and log_c is not None and log_c - np.log(floor) < log_bound - 1e-9:
        raise ValueError(
            "`floor` must not exceed exp(log_c - log_bound). Give only two of the three."
        )
    floor = floor or (1.0 if log_c is None else float(np.exp(log_c - log_bound)))
    log_c = float(log_bound + np.log(floor) if log_c is None else log_c)
    rates = Rates(log_c, floor if holding_rate is None else holding_rate, True, floor)
    runs = session.run(
        session.target, _run_jumps, Process(session.learned.mixture, LocalKernel(), rates, mu)
    )
    acceptance = sum(len(run.draws) for run in runs) / sum(
        run.draws["tour"][-1] + 1 for run in runs
    )
    return session.output(
        runs, log_c, floor=floor, log_bound=log_bound, bound=source, acceptance_rate=acceptance
    )


def sample_exact(
    draws: int = 1000,
    *,
    dynamics: str = "jump",
    regeneration: Any = None,
    floor: float | None = None,
    log_bound: float | None = None,
    log_c: float | None = None,
    holding_rate: float | None = None,
    drift: float = 0.0,
    potential: Callable | None = None,
    potential_bounds: tuple[float, float] | None = None,
    whiten: bool = True,
    max_rate: float | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    model: Any = None,
    rng: Any = None,
) -> Any:
    """Make independent, exact draws by coupling from the past.

    This needs a floor under the regeneration rate. The draws are exact if the bounds hold, and a
    bound that is seen to fail is an error.

    Parameters
    ----------
    draws : int, default 1000
        Draws per chain.
    dynamics : {"jump", "constant", "diffusion"}
        Metropolis moves; no moves, which is rejection sampling; or as in `sample_diffusion`.
    regeneration : optional
        As for `RestoreStep`. By default learned, and for a diffusion "minimal".
    floor : float, optional
        A lower bound on the rate. Without a diffusion the rate is C mu / p, where C is one unless
        `log_c` is given.
    log_bound : float, optional
        In place of `floor`, without a diffusion: an upper bound on log(p / mu). With the prior as
        mu, that is the largest log likelihood. If neither is given, one is found numerically.
    log_c : float, optional
        Log of the constant C in the rate.
    holding_rate : float, optional
        For "jump": Metropolis moves per unit of time. By default the floor.
    drift, potential, potential_bounds, whiten : optional
        For "diffusion": as for `sample_diffusion`. Here a potential must have its bounds.
    max_rate : float, optional
        For "diffusion": an upper bound on the rate. By default found numerically.
    chains, cores, random_seed, progressbar, var_names, model, rng : optional
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
        `sample_stats.attrs["restore_bound"]` is "given", or "numerical" if any bound was found by
        search and so is not proven.
    """
    if dynamics not in _DYNAMICS:
        raise ValueError(f"`dynamics` must be one of {_DYNAMICS}, not {dynamics!r}.")
    diffusion = dynamics == "diffusion"
    misplaced = {
        "log_bound": diffusion and log_bound is not None,
        "holding_rate": dynamics != "jump" and holding_rate is not None,
        "drift": not diffusion and drift != 0,
        "potential": not diffusion and potential is not None,
        "max_rate": not diffusion and max_rate is not None,
    }
    if names := [name for name, wrong in misplaced.items() if wrong]:
        raise ValueError(f"{names} have no meaning with dynamics={dynamics!r}.")
    bounds = read_bounds(drift, potential, potential_bounds)
    if potential is not None and potential_bounds is None:
        raise ValueError(
            "Exact draws need `potential_bounds`: without them the diffusion is discretised. Give "
            "them, or use `sample_diffusion(independent=True)`."
        )
    floor = None if floor is None else check_number("floor", floor)
    log_c = None if log_c is None else check_number("log_c", log_c, positive=False)
    log_bound = None if log_bound is None else check_number("log_bound", log_bound, positive=False)
    max_rate = None if max_rate is None else check_number("max_rate", max_rate)
    holding_rate = None if holding_rate is None else check_number("holding_rate", holding_rate)
    session = Session(model, rng, draws, chains, cores, random_seed, progressbar, var_names)
    if not diffusion:
        holding_rate = 0.0 if dynamics == "constant" else holding_rate
        return _exact_jumps(
            session, session.mu(regeneration), floor, log_c, log_bound, holding_rate
        )
    designer = session.diffusion(drift, whiten, potential, bounds)
    floor, _ = read_floor(floor, None)
    mu = None if regeneration is None else session.mu(regeneration)
    process = designer.process(mu, floor, log_c, exact=True)
    process = replace(process, max_rate=designer.exact_bound(process, max_rate))
    runs = session.run(designer.target, run_general, process, np.inf)
    source = "numerical" if max_rate is None or log_c is None else "given"
    return session.output(
        runs, process.rule.log_c, floor=floor, max_rate=process.max_rate, bound=source
    )
