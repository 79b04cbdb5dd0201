"""Restore over a jump process of the user's, which need not leave the target invariant."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_restore.errors import check_flag
from pymc_restore.model.dynamics import jump_target
from pymc_restore.paper.design import Designer
from pymc_restore.paper.general_chain import Motion, run_general
from pymc_restore.paper.session import Session, read_floor


def sample_jump(
    draws: int = 1000,
    *,
    move: Callable,
    log_inflow: Callable,
    holding_rate: Callable | float = 1.0,
    regeneration: Any = "minimal",
    floor: float | None = None,
    log_c: float | None = None,
    exact: bool = False,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    model: Any = None,
    rng: Any = None,
) -> Any:
    """Sample with any jump kernel on reals or integers, given the flow it carries into each point.

    The regeneration rate is inflow(x) / p(x) - lambda(x) + C mu(x) / p(x). The three functions
    build PyTensor expressions of `x`: `model.value_vars`, flattened and joined, as floats. Integers
    need no bounds.

    Parameters
    ----------
    draws : int, default 1000
        Draws per chain.
    move : callable
        ``move(x, noise)`` is the state after a jump, where `noise` is standard normal like `x`.
        It must give whole numbers for discrete variables.
    log_inflow : callable
        ``log_inflow(x)`` is the log of the integral over y of p(y) lambda(y) k(y, x), where k is
        the density of `move`, and p is the model's density as it stands, not normalised. Over
        integers the integral is a sum.
    holding_rate : callable or float, default 1
        The rate of jumps, lambda(x).
    regeneration, floor, log_c : optional
        As for `sample_diffusion`.
    exact : bool, default False
        Make independent exact draws by coupling from the past. It needs a floor above zero.
    chains, cores, random_seed, progressbar, var_names, model, rng : optional
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
    """
    floor, log_c = read_floor(floor, log_c)
    if check_flag("exact", exact) and not floor:
        raise ValueError("Exact draws need a `floor` above zero.")
    session = Session(model, rng, draws, chains, cores, random_seed, progressbar, var_names)
    target, compiled_move = jump_target(session.target, move, holding_rate, log_inflow)
    motion = Motion(np.zeros(target.layout.size), np.empty((0, 0)), move=compiled_move)
    designer = Designer(target, session.learned, motion, session.rng)
    process = designer.process(session.mu(regeneration), floor, log_c, bool(exact))
    runs = session.run(
        target, run_general, process, np.inf if exact else designer.interval(process)
    )
    source = "numerical" if log_c is None else "given"
    return session.output(runs, process.rule.log_c, floor=floor, bound=source)
