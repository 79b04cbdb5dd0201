"""Choose C, the rate's bound and the time between draws, for dynamics that are not invariant."""

from dataclasses import replace

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.model.code.graph import FlatFunction
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu
from pymc_restore.paper.bounds import candidates, supremum
from pymc_restore.paper.general_chain import (
    PILOT_DRAWS,
    GeneralProcess,
    Motion,
    local_rates,
    rate_too_high,
    rate_too_low,
    run_general,
    spacing,
)
from pymc_restore.paper.general_loop import Rule
from pymc_restore.paper.learned import Learned
from pymc_restore.planning.reach import refuse_unreached

_MARGIN = 1.2
_MOST_TRIES_PER_TOUR = 1e5


def whitening(learned: Learned) -> tuple[Array, Array]:
    """Return the posterior's mean and a square root of its covariance."""
    states, weights, _ = learned.sample
    centre = weights @ states
    factor = np.linalg.qr((states - centre) * np.sqrt(weights)[:, None], mode="r").T
    # QR leaves the signs open, and a potential needs Y to grow with the state.
    return centre, np.ascontiguousarray(factor * np.sign(np.diag(factor)))


def _imbalance(motion: Motion) -> str:
    """Say why a partial rate might not average zero, and what to do."""
    if motion.move:
        return (
            "`log_inflow` does not match `move`, `holding_rate` and the model's unnormalised "
            "density, or the moves leave the target's support, or the holding rate has an "
            "infinite mean under the target. Check the integral or the sum"
        )
    if motion.potential:
        return (
            "the drift grows faster than the target's tails fall, or `potential` or the log "
            "density is not smooth. Use a gentler `potential`, or RestoreStep"
        )
    return (
        "the log density has a kink or a hard constraint, and a diffusion needs it twice "
        "differentiable. Use RestoreStep"
    )


class Designer:
    """Completes a process for a target that also gives the partial rate."""

    def __init__(
        self, target: Target, learned: Learned, motion: Motion, rng: np.random.Generator
    ) -> None:
        self.target, self.learned, self.motion, self.rng = target, learned, motion, rng
        self.states = candidates(learned, target.layout, rng, 20_000 if target.native else 2000)
        self.log_z = learned.log_z
        self._check_balance()
        if motion.move:
            self._check_inflow(motion.move)

    def _check_balance(self) -> None:
        """The partial rate has mean zero under the target, unless its formula does not apply."""
        result = self.learned.importance
        _, partial, holding = local_rates(self.target, result.states)
        kept = np.isfinite(partial) & (result.weights > 1e-12)
        if (holding[kept] < 0).any() or np.isnan(holding[kept]).any():
            raise ValueError("`holding_rate` must not be negative or NaN.")
        weights, partial = result.weights[kept], partial[kept]
        mean = weights @ partial
        error = np.sqrt(weights**2 @ (partial - mean) ** 2)
        if (
            abs(mean) > 6 * error + 0.01 * (weights @ np.abs(partial)) + 1e-9
            or weights.sum() < 0.99
        ):
            cause = _imbalance(self.motion)
            raise RestoreError(
                f"The partial regeneration rate averages {mean:.3g}, not zero: {cause}."
            )

    def _check_inflow(self, move: FlatFunction) -> None:
        """Compare where jumps from the posterior land with where the inflow says that they do."""
        layout, result = self.target.layout, self.learned.importance
        states, weights = result.states, result.weights
        _, partial, holding = local_rates(self.target, states)
        states = layout.to_flat(states)[:, layout.order]  # with whole integers
        inputs = np.hstack([layout.to_flat(states), self.rng.standard_normal(states.shape)])
        landed = np.array([move(row) for row in inputs])[:, layout.order]
        if (broken := (landed[:, : layout.n_discrete] % 1 > 0).any(axis=1)).any():
            raise ValueError(
                "`move` must give whole numbers for discrete variables, and it gave "
                f"{layout.describe(landed[broken.argmax()])}. Round them, or choose among whole "
                "steps by comparing `noise` with thresholds."
            )
        inflow = np.where(np.isfinite(partial), partial + holding, 0)
        centre = weights @ states
        scale = np.sqrt(weights @ (states - centre) ** 2)
        scale[: layout.n_discrete] = np.maximum(scale[: layout.n_discrete], 1)
        for feature in (np.tanh, np.cos):
            gaps = (weights * holding)[:, None] * feature((landed - centre) / scale)
            gaps -= (weights * inflow)[:, None] * feature((states - centre) / scale)
            if (np.abs(gaps.sum(axis=0)) > 6 * np.linalg.norm(gaps, axis=0) + 1e-9).any():
                raise RestoreError(
                    "`log_inflow` does not match where `move` lands from the posterior. Check the "
                    "integral, and that `noise` is used as a standard normal."
                )

    def kappa(self, process: GeneralProcess, states: Array) -> Array:
        """Return the rate, with NaN where the density has underflowed."""
        logp, partial, _ = local_rates(self.target, states)
        partial, rule = np.where(np.isfinite(partial), partial, np.nan), process.rule
        with np.errstate(all="ignore"):
            if rule.minimal:
                return np.maximum(partial, rule.floor)
            return partial + np.exp(rule.log_c + process.mu.logpdf(states) - logp)

    def process(
        self, mu: Mixture | GivenMu | None, floor: float, log_c: float | None, exact: bool
    ) -> GeneralProcess:
        """Find or check the C for which kappa >= floor. No `mu` means the minimal one."""
        envelope = mu or self.learned.mixture

        def log_c_needed(states: Array) -> Array:
            logp, partial, _ = local_rates(self.target, states)
            return np.log(np.maximum(floor - partial, 0)) + logp - envelope.logpdf(states)

        needed, where = supremum(log_c_needed, self.states, self.target.layout.n_tables, self.rng)
        chosen = max(needed + np.log(_MARGIN), self.log_z - 5) if log_c is None else log_c
        process = GeneralProcess(
            self.motion,
            self.learned.mixture,
            envelope,
            Rule(float(chosen), floor, mu is None, exact),
        )
        place = self.target.layout.describe(where)
        if needed > chosen + 1e-9:
            plain = replace(process, rule=process.rule._replace(minimal=False))
            raise rate_too_low(self.kappa(plain, where[None])[0], floor, place)
        typical = np.median(np.abs(local_rates(self.target, self.states[:500])[1])) + floor
        if not chosen - self.log_z < np.log(_MOST_TRIES_PER_TOUR * (1 + typical)):
            raise RestoreError(
                f"C is far too large (log C is {chosen:.4g}, the log evidence {self.log_z:.4g}). "
                f"The rate is hardest to keep above its floor at {place}. Use a regeneration "
                "distribution with more mass there, or other dynamics."
            )
        if self.motion.move:
            self._check_reach(process)
        return process

    def _check_reach(self, process: GeneralProcess) -> None:
        """All that flows out of a state flows in too, so without outflow nothing gets there."""
        states, weights = self.learned.sample[:2]
        leaving = np.nan_to_num(self.kappa(process, states) + local_rates(self.target, states)[2])
        usual = np.exp(process.rule.log_c - self.log_z)
        refuse_unreached(self.target.layout, states, weights, leaving / usual)

    def _posterior_rates(self, process: GeneralProcess) -> tuple[Array, Array]:
        """Return kappa in increasing order at weighted posterior draws, with their weights."""
        draws = self.learned.mixture.draw(self.rng, len(self.states))
        log_weights = local_rates(self.target, draws)[0] - self.learned.mixture.logpdf(draws)
        kappa = self.kappa(process, draws)
        order = np.argsort(kappa)[: np.isfinite(kappa).sum()]
        weights = np.exp(log_weights[order] - log_weights[order].max())
        return kappa[order], weights / weights.sum()

    def truncation_level(self, process: GeneralProcess, n: int) -> float:
        """Return an M that loses far fewer regenerations than `n` draws could notice."""
        kappa, weights = self._posterior_rates(process)
        above = np.cumsum(weights[::-1])[::-1]
        lost = np.cumsum((weights * kappa)[::-1])[::-1] - above * kappa
        enough = (lost <= 0.03 / np.sqrt(n) * (weights @ kappa)) & (above <= 0.02 / np.sqrt(n))
        level = _MARGIN * kappa[enough.argmax() if enough.any() else -1]
        if level > 1e4 * (weights @ kappa):
            raise RestoreError(
                "The regeneration rate grows too fast in the tails to be truncated without bias. "
                'Use regeneration="minimal", a lighter-tailed mu or a gentler drift, or set '
                "`max_rate`."
            )
        return float(level)

    def level_by_rule(self, process: GeneralProcess, n: int) -> float:
        """Return the paper's M: the largest rate on a cube whose side balances bias and noise."""
        if not process.rule.floor > 0:
            raise ValueError('max_rate="rule" needs a `floor` above zero.')
        half_side = np.log(n) / (2 * np.sqrt(2 * process.rule.floor))
        return max(self.largest_on_cube(process, half_side)[0], 1.01 * process.rule.floor)

    def largest_on_cube(self, process: GeneralProcess, half_side: float) -> tuple[float, Array]:
        """Return the largest rate on a cube about Y = 0, and the Y that has it."""

        def on_cube(points: Array) -> Array:
            inside = np.clip(points, -half_side, half_side)
            return self.kappa(process, self.motion.to_states(inside))

        shape = 4000 if self.target.native else 500, self.motion.centre.size
        largest, where = supremum(
            on_cube, self.rng.uniform(-1.5, 1.5, shape) * half_side, 0, self.rng
        )
        return largest, np.clip(where, -half_side, half_side)

    def exact_bound(self, process: GeneralProcess, max_rate: float | None) -> float:
        """Find a bound on kappa over the whole space, or check the user's."""
        largest, where = supremum(lambda x: self.kappa(process, x), self.states, 0, self.rng)
        kappa, weights = self._posterior_rates(process)
        limit = 300 * (weights @ kappa) if max_rate is None else max_rate
        if largest > limit:
            raise rate_too_high(largest, limit, self.target.layout.describe(where))
        return max_rate or 1.05 * largest

    def interval(self, process: GeneralProcess) -> float:
        """Return a time between draws that rarely puts two in one tour."""
        kappa, weights = self._posterior_rates(process)
        guess = 1 / (weights @ np.minimum(kappa, process.max_rate or np.inf) + 1e-3)
        pilot = run_general(self.target, process, int(self.rng.integers(2**63)), PILOT_DRAWS, guess)
        return spacing(pilot.draws, guess)

    def acceptance(self, process: GeneralProcess, states: Array) -> Array:
        """Return the chance that a tour starts from each draw of mu."""
        logp, partial, _ = local_rates(self.target, states)
        if not process.rule.minimal:
            return np.isfinite(partial) * 1.0
        log_ratio = logp - process.mu.logpdf(states) - process.rule.log_c
        return np.maximum(process.rule.floor - partial, 0) * np.exp(log_ratio)

    def starts(
        self, process: GeneralProcess, n: int, rng: np.random.Generator | None = None
    ) -> Array:
        """Draw `n` starts of tours, by rejection."""
        rng = rng or self.rng
        found = np.empty((0, self.motion.centre.size))
        while len(found) < n:
            states = process.mu.draw(rng, max(2 * n, 1000))
            found = np.vstack(
                [found, states[rng.random(len(states)) < self.acceptance(process, states)]]
            )
        return found[:n]
