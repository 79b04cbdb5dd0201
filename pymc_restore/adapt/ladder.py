"""Place and weigh the rungs of a bridge: first by a tempered population, then by pilot tours."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_restore.adapt.budget import Budget, Cooling
from pymc_restore.adapt.smc import temper
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import HAMILTONIAN
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import DOWN, RATIO, UP, VISITS, Ladder
from pymc_restore.tuning.bridge.moves import rung_depth
from pymc_restore.tuning.bridge.trial import FEWEST_TOURS, WANTED_TOURS, Trial, try_process
from pymc_restore.tuning.ensemble import run_chains

_SPACING = 0.8  # between rungs, in sds of the log weight: about 0.3 rejections
_MOST_RUNGS = 80
_PARTICLES = 48
_TOP_SHARE = 0.3  # moves on the target for each one on the bridge
_DRAWS_OF_A_TOUR = 3.5  # effective ones of each; up to here, regenerations alone give them
_MOVES_TO_PRICE, _TOURS_TO_COMPARE = 50, 70
_WORTH_A_TRIAL = 0.6  # a share of the calls
_INEFFICIENCY = 2.5  # of real moves, against ones that forget their start at once
_MOST_ROUNDS = 7
_SETTLED = 0.6  # a change in any log weight that is small enough to stop at
_FEWEST_VISITS = 5
_TUNING_SHARE = 0.1  # of the longest run


def _climb(target: Target, process: Process, start: Array | None, seed: int, calls: int) -> tuple:
    """Run one pilot chain, from a state of the target or else from mu."""
    chain = Chain(target, process, np.random.default_rng(seed))
    if start is not None:
        chain.place(start)
    chain.state["wait"], chain.state["gain"] = np.inf, 0.1
    chain.run(1, np.inf, max_calls=calls)
    return chain.rung_tallies, np.append(chain.ladder.steps[:-1], chain.state["step"])


def reweigh(ladder: Ladder, tallies: Array) -> tuple[Ladder, Array]:
    """Give all rungs equal mass, and return the distances between them in sds of the log weight.

    The flow between two rungs is the same both ways, so the ratio of their masses is that of the
    mean chances of crossing. Rungs that were hardly visited keep their relative weights.
    """
    visits = np.maximum(tallies[:, VISITS], 1e-300)
    up, down = tallies[:-1, UP] / visits[:-1], tallies[1:, DOWN] / visits[1:]
    seen = visits > _FEWEST_VISITS
    up, down = (np.clip(x, 1e-9, 1) for x in (up, down))
    # With one side unseen, a crossing that is all but never made is still worth easing.
    up, down = (
        np.where(seen[:-1], up, np.maximum(down, 0.3)),
        np.where(seen[1:], down, np.maximum(up, 0.3)),
    )
    known = seen[:-1] | seen[1:]
    log_weights = ladder.log_weights - np.append(0, np.cumsum(np.log(up / down) * known))
    # For normal log weights the balanced chance is 2 Phi(-distance / 2).
    chance = np.clip(np.sqrt(up * down), 0.01, 0.99)
    distances = np.where(seen[:-1] & seen[1:], -2 * special.ndtri(chance / 2), _SPACING)
    barrier = float((1 - 2 * special.ndtr(-distances / 2)).sum())
    return ladder._replace(log_weights=log_weights, barrier=barrier), distances


def respace(ladder: Ladder, distances: Array, slopes: Array) -> Ladder:
    """Move the rungs to equal distances. `slopes` are the mean log(p / mu) on each, or NaN."""
    way = np.append(0, np.cumsum(distances))
    count = int(np.clip(round(way[-1] / _SPACING), 2, _MOST_RUNGS))
    places = np.linspace(0, way[-1], count + 1)
    betas = np.interp(places, way, ladder.betas)
    # Each rung's log evidence is convex in beta, with those slopes: a parabola on each interval.
    above = np.clip(np.searchsorted(ladder.betas, betas), 1, ladder.top)
    widths = np.diff(ladder.betas)[above - 1]
    secants = -np.diff(ladder.log_weights)[above - 1] / widths
    bends = np.where(
        np.isfinite(slopes[above]),
        (slopes[above] - secants) * widths,
        distances[above - 1] ** 2 / 2,
    )
    share = (ladder.betas[above] - betas) / widths
    log_weights = np.interp(betas, ladder.betas, ladder.log_weights) + np.maximum(
        bends, 0
    ) * share * (1 - share)
    return ladder._replace(
        betas=betas, log_weights=log_weights, steps=np.interp(places, way, ladder.steps)
    )


def _with_ladder(process: Process, ladder: Ladder, top_moves: float) -> Process:
    rate = max(_TOP_SHARE * 2 * ladder.top, 1.0) * top_moves
    rates = process.rates._replace(
        log_c=-float(ladder.log_weights[-1]), holding_rate=rate, slow=0.0
    )
    return replace(process, rates=rates, ladder=ladder)


def _with_briefer_stays(
    workers: Workers, trial: Trial, starts: Array, rng: np.random.Generator
) -> Trial | None:
    """Hold the target to its share of the calls, if its long trajectories add little to the tours.

    The result is a guess, to be tried. None means that there is not much to gain.
    """
    process, rate = trial.process, trial.process.rates.holding_rate
    renewed = trial.touring < _DRAWS_OF_A_TOUR * trial.mixing
    narrow = process.kernel.plain_share > 0  # such regions are left only by moves on the target
    if process.kernel.kind != HAMILTONIAN or narrow or not renewed:
        return None
    staying = replace(process, ladder=Ladder(), rates=Rates(-np.inf, 1.0, False))
    run = run_chains(workers, staying, starts, rng, _MOVES_TO_PRICE, 1.0)
    move = run.total("calls") / max(run.total("local_moves"), 1)
    below = max(trial.calls - rate * move, 0.0)
    lower = max(_TOP_SHARE * below / move, 1.0)
    calls = below + lower * move
    if calls > _WORTH_A_TRIAL * trial.calls:
        return None
    brief = replace(process, rates=process.rates._replace(holding_rate=lower))
    return replace(trial, process=brief, calls=calls)


def build_bridge(
    workers: Workers,
    budget: Budget,
    process: Process,
    kind: int,
    starts: Array,
    rng: np.random.Generator,
    to_beat: float = np.inf,
) -> Trial | None:
    """Return a bridge from the process's mixture to the target, where `starts` lie.

    `kind` is the kernel below the top. Gives None as soon as a run over the bridge looks like
    needing more than `to_beat` calls, or more than any run may take.
    """
    moves = budget.moves_to_forget(kind)
    cooling = Cooling(1, _PARTICLES, _MOST_RUNGS, 2 * moves)
    found = temper(
        workers,
        budget,
        process.mixture,
        kind,
        cooling,
        rng,
        "placing rungs",
        process.kernel.stiffness,
    )
    if found is None:
        return None
    ladder = Ladder(found.betas.copy(), -found.log_z, found.steps.copy(), kind, moves)
    ladder = respace(ladder, np.full(ladder.top, _SPACING), np.full(ladder.top + 1, np.nan))
    ladder = ladder._replace(barrier=0.3 * ladder.top)
    most = budget.run_calls(budget.work(kind, process.cost)).most
    top_moves = moves if process.kernel.python is None else 1
    if kind == HAMILTONIAN:
        depth = rung_depth(workers, process, ladder, starts, rng)
        process = replace(process, kernel=replace(process.kernel, rung_depth=depth))
    # A probe may have shortened the step on the target, to keep moves from diverging.
    spent, longest_step = 0.0, process.kernel.step if kind == HAMILTONIAN else None
    for index in range(_MOST_ROUNDS):
        per_tour = 2 * ladder.top * (1 + _TOP_SHARE) * moves * budget.calls_per_move(kind)
        effective_tour = per_tour * (1 + 2 * ladder.barrier)  # at best
        if effective_tour * _INEFFICIENCY > min(to_beat / WANTED_TOURS, most / FEWEST_TOURS):
            budget.report("weighing rungs", 1.0, f"{ladder.top} rungs would cost too much")
            return None
        process = _with_ladder(process, ladder, top_moves)
        calls = int(effective_tour * 2**index)
        tasks = [
            (process, x if i % 2 else None, rng.integers(2**63), calls)
            for i, x in enumerate(starts)
        ]
        runs = (Workers(workers.target) if process.kernel.python else workers).map(_climb, tasks)
        tallies, steps = (
            np.sum([run[0] for run in runs], axis=0),
            np.median([run[1] for run in runs], axis=0),
        )
        weighed, distances = reweigh(ladder._replace(steps=steps), tallies)
        change = np.abs(weighed.log_weights - ladder.log_weights).max()
        spent, ladder = spent + calls * len(starts), weighed
        if process.kernel.kind == kind:
            step = min(float(steps[-1]), longest_step or np.inf)
            process = replace(process, kernel=replace(process.kernel, step=step))
        news = f"{ladder.top} rungs, barrier {ladder.barrier:.1f}, weights moved by {change:.2f}"
        news += f", depth {process.kernel.rung_depth}" * (kind == HAMILTONIAN)
        budget.report("weighing rungs", spent / (_TUNING_SHARE * most), news)
        if (index and change < _SETTLED) or 4 * spent > _TUNING_SHARE * most:
            break
        if (
            np.abs(np.log(distances / _SPACING)).max() > 0.6
            and (tallies[:, VISITS] > _FEWEST_VISITS).all()
        ):
            with np.errstate(all="ignore"):
                ladder = respace(ladder, distances, tallies[:, RATIO] / tallies[:, VISITS])
    process = _with_ladder(process, ladder, top_moves)
    allowed = _TUNING_SHARE * min(most, 2 * to_beat)
    least = min(70 * effective_tour, allowed / 4)
    trial = try_process(workers, budget, process, starts, rng, per_tour, 1.0, allowed, least)
    if not (brief := _with_briefer_stays(workers, trial, starts, rng)):
        return trial
    least = min(_TOURS_TO_COMPARE * trial.touring * brief.calls, allowed)
    brief = try_process(
        workers, budget, brief.process, starts, rng, brief.calls, 1.0, allowed, least
    )
    return min(trial, brief, key=lambda tried: tried.needed_calls)
