"""From a target and the user's choices to a plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.local.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.regeneration.fit import Sample, enough_to_fit, fit_component
from pymc_restore.regeneration.mixture import TAIL_SHARE, Mixture, log_sum
from pymc_restore.regeneration.source import GivenMu
from pymc_restore.target.cost import INTERPRETED_COST
from pymc_restore.target.fingerprint import Fingerprint
from pymc_restore.target.layout import Layout
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.bridge.pilot import Pilot, fits_well
from pymc_restore.tuning.discover.search import search
from pymc_restore.tuning.explore import Exploration, explore
from pymc_restore.tuning.pace import Pace
from pymc_restore.tuning.plan import Modes
from pymc_restore.workers import LANES, Workers

_WORST_C_RATIO = 1e3
_VISIBLE_MASS = 1e-3


@dataclass(frozen=True)
class Choices:
    """What the user fixed. `regeneration` is a distribution, or states to fit one to."""

    kernel: LocalKernel | None = None
    regeneration: GivenMu | Array | None = None
    log_c: float | None = None
    holding_rate: float | None = None
    exponential: bool = False


@dataclass(frozen=True)
class Learned:
    """What is known of a target before any rate is chosen."""

    exploration: Exploration
    mixture: Mixture
    modes: Modes
    fingerprint: Fingerprint
    flags: int

    def resample(self, rng: np.random.Generator, n: int) -> Array:
        """Return states that follow the posterior, roughly."""
        sample = self.exploration.sample
        return sample.states[rng.choice(len(sample.states), n, p=sample.weights)]


def _mode_shares(exploration: Exploration) -> tuple[list[int], Array]:
    """Return the modes, and each one's share of each draw of the last round."""
    owners = np.array([component.mode for component in exploration.components])
    modes = np.unique(owners)
    return modes.tolist(), exploration.round.shares @ (owners[:, None] == modes)


def learn(
    workers: Workers,
    starts: Starts,
    rng: np.random.Generator,
    start_points: Array,
    search_starts: int | None,
    report: Callable[[str], None],
) -> Learned:
    """Find the modes and fit a mixture to them."""
    target, layout = workers.target, workers.target.layout
    survey = search(workers, starts, rng, start_points, search_starts, report)
    exploration = explore(workers, survey, rng, report)
    # A fit that is less than excellent has pockets of high weight, which heavier tails fill in.
    tail_share = TAIL_SHARE * (1 if exploration.round.efficiency > 0.88 else 3)
    mixture = Mixture.of(exploration.components, exploration.weights, layout, tail_share)
    indices, shares = _mode_shares(exploration)
    mass = exploration.round.weights @ shares
    order = [i for i in np.argsort(-mass, kind="stable") if mass[i] > 1e-4]
    peaks = [exploration.peaks[indices[i]] for i in order]
    flat = layout.to_flat(np.array([peak.centre for peak in peaks]))
    modes = Modes(flat, mass[order], np.array([peak.hits for peak in peaks]))
    # Good and Turing: the modes that were reached once stand for those never reached.
    rare_mass = modes.mass[[peak.is_rare(2) for peak in peaks]].sum()
    if sum(peak.converged for peak in survey.peaks) < 2:
        unfinished = False
    elif (
        layout.n_discrete
    ):  # integers have countless local peaks, and the tables cover most of them
        unfinished = rare_mass > (0.2 if fits_well(exploration.round) else 0.02)
    else:
        unfinished = rare_mass > _VISIBLE_MASS or (survey.cut_short and len(peaks) > 4)
    flags = Flag.SEARCH_UNFINISHED * bool(unfinished)
    flags |= Flag.NAN_IN_SEARCH * (survey.nan_share > 0.2)
    # Local moves can find a gap, but where mu seems to fit they are few.
    unsettled = exploration.has_gap if fits_well(exploration.round) else not exploration.settled
    flags |= Flag.UNSETTLED * unsettled
    probes = np.vstack([mixture.draw(rng, 6), survey.origin])
    fingerprint = Fingerprint(layout.signature, probes, target.evaluate(probes))
    return Learned(exploration, mixture, modes, fingerprint, int(flags))


def fit_to_draws(states: Array, learned: Learned, layout: Layout) -> Mixture:
    """Share the draws among the known components, and fit each share."""
    parts = learned.mixture.log_parts(states)
    shares = np.exp(parts - log_sum(parts)[:, None])
    whole = Sample(states, np.full(len(states), 1 / len(states)))
    components, weights = [], []
    for component, column in zip(learned.exploration.components, shares.T):
        if column.sum() > 0.5:
            part = whole.part(column)
            enough = part.n_effective > enough_to_fit(layout)
            components.append(fit_component(part, layout, component) if enough else component)
            weights.append(column.sum())
    return Mixture.of(components, np.array(weights), layout)


def _coverage_flags(mu: Mixture | GivenMu, exploration: Exploration) -> int:
    """Check how often a given mu would regenerate into each mode."""
    result = exploration.round
    overlap = np.exp(np.minimum(mu.logpdf(result.states) + result.log_z - result.logp, 0))
    if not result.weights @ overlap > 1e-5:
        raise RestoreError(
            "The regeneration distribution misses the posterior: fewer than one draw in 100,000 "
            "would land on it. Note that it lives on PyMC's transformed scale. Move it or narrow "
            "it, or leave `regeneration` unset to have one learned."
        )
    _, shares = _mode_shares(exploration)
    mass = result.weights @ shares
    missed = (mass > _VISIBLE_MASS) & ((result.weights * overlap) @ shares < 1e-3 * mass)
    return Flag.MU_MISSES_MODE * bool(missed.any())


def _check_c(log_c: float, log_z: float, holding_rate: float | None) -> None:
    excess = log_c - log_z - np.log(holding_rate or 1.0)
    if min(abs(excess), abs(log_c - log_z)) > np.log(_WORST_C_RATIO):
        effect = (
            "large: nearly every move would be" if excess > 0 else "small: hardly any move would be"
        )
        raise RestoreError(
            f"C is far too {effect} a regeneration. You set log_c={log_c:.6g}, and the log "
            f"evidence is about {log_z:.6g}. Choose a value near that, or leave `log_c` unset."
        )


def choose_pace(
    workers: Workers, learned: Learned, choices: Choices, rng: np.random.Generator
) -> tuple[Pace, int]:
    """Complete the user's choices to a process, and return it with the flags that it earns."""
    result, flags = learned.exploration.round, learned.flags
    given = choices.regeneration
    mu = fit_to_draws(given, learned, workers.target.layout) if isinstance(given, Array) else given
    if mu is not None:
        flags |= _coverage_flags(mu, learned.exploration)
    log_c = result.log_z if choices.log_c is None else choices.log_c
    _check_c(log_c, result.log_z, choices.holding_rate if choices.log_c is not None else None)
    draft = Process(learned.mixture, LocalKernel(), Rates(log_c, 1.0, choices.exponential), mu)
    pilot = Pilot(workers, draft, result.log_z, learned.resample(rng, LANES), rng)
    automatic = mu is None and choices.log_c is None and choices.holding_rate is None
    exploration, kernel = learned.exploration, choices.kernel
    light = automatic and fits_well(result)
    awkward = light and exploration.walked and not workers.target.layout.n_discrete
    diverges, uncovered = pilot.probe() if exploration.singular or awkward else (False, False)
    if diverges or uncovered:
        kernel = kernel or LocalKernel(HAMILTONIAN)
        flags |= Flag.FUNNEL * (diverges and exploration.singular)
    elif light:
        return pilot.light(kernel, result.efficiency), flags
    pace = pilot.search(kernel, choices.holding_rate)
    return pace, int(flags | Flag.WEAK_REGENERATION * (not pace.regenerates))


def block_pace(
    learned: Learned, choices: Choices, whole: Layout, block: Layout, rng: np.random.Generator
) -> Pace:
    """Return a process for some of the variables, whose mu is the marginal of the learned one."""
    given: Any = choices.regeneration
    components = []
    n = max(300, 4000 // len(learned.exploration.components))
    for component in learned.exploration.components:
        draws = Mixture.of([component], np.ones(1), whole, tail_share=1e-9).draw(rng, n)
        states = block.to_states(whole.to_flat(draws), rng)
        components.append(fit_component(Sample(states, np.full(n, 1 / n)), block))
    mixture = Mixture.of(components, learned.exploration.weights, block)
    if isinstance(given, Array):
        marginal = replace(learned.exploration, components=components)
        given = fit_to_draws(given, replace(learned, exploration=marginal, mixture=mixture), block)
    rate = 1.0 if choices.holding_rate is None else choices.holding_rate
    rates = Rates(np.nan, rate, exponential=True)
    process = Process(mixture, choices.kernel or LocalKernel(), rates, given)
    calls = 1 + rate * (1 + block.n_discrete)
    return Pace(process, 2.0, calls, calls * INTERPRETED_COST, warmup=1000, regenerates=False)
