"""Diffusion Restore, and the minimal regeneration distribution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_restore.core.arrays import Array
from pymc_restore.errors import check_count, check_flag, check_number
from pymc_restore.flags import Flag
from pymc_restore.paper.design import Designer
from pymc_restore.paper.general_chain import GeneralProcess, local_rates, run_general
from pymc_restore.paper.general_loop import EVENTS, STARTS, TRUNCATED
from pymc_restore.paper.potential import read_bounds
from pymc_restore.paper.session import DEFAULT_FLOOR, Session, read_floor
from pymc_restore.paper.truncation import brownian_bound, simulated_bound, untruncated_cube


def _error_figures(
    designer: Designer, process: GeneralProcess, mean_tour: float
) -> dict[str, float]:
    """Return what is known of the errors that the error bars leave out."""
    motion, figures = process.motion, {"tv_bound": simulated_bound(designer, process, mean_tour)}
    if motion.potential and not motion.potential.exact:
        figures["time_step"] = motion.potential.step
    if not (motion.potential or motion.drift):
        figures["cube"] = untruncated_cube(designer, process)
        figures["brownian_bound"] = brownian_bound(designer, process, figures["cube"], mean_tour)
    return figures


def sample_diffusion(
    draws: int = 1000,
    *,
    drift: float = 0.0,
    potential: Callable | None = None,
    potential_bounds: tuple[float, float] | None = None,
    whiten: bool = True,
    regeneration: Any = "minimal",
    floor: float | None = None,
    log_c: float | None = None,
    max_rate: float | str | None = None,
    independent: bool = False,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    model: Any = None,
    rng: Any = None,
) -> Any:
    """Sample by killing and regenerating a diffusion that knows nothing of the target.

    It is dY = drift Y dt + dB, or dY = grad potential(Y) dt + dB. The regeneration rate is
    truncated at `max_rate`. That is the only error, unless a potential without bounds has to be
    discretised. The log density must be twice differentiable.

    Parameters
    ----------
    draws : int, default 1000
        Draws per chain, at evenly spaced times unless they are `independent`.
    drift : float, default 0
        Zero is Brownian motion; below zero a stable Ornstein-Uhlenbeck process; above, unstable.
    potential : callable, optional
        In place of `drift`. ``potential(y)`` builds a smooth scalar PyTensor expression of the
        vector Y, which is ordered like `model.value_vars`. The drift leads up its gradient.
    potential_bounds : (float, float), optional
        Bounds over all Y on the length of that gradient and on the absolute value of the
        Laplacian. They make the paths exact, and a bound that is seen to fail is an error.
        Without them the paths are discretised, and the error bars leave that error out.
    whiten : bool, default True
        Y is the transformed state, centred and scaled to unit covariance unless this is False.
    regeneration : default "minimal"
        The minimal distribution for `floor`, or anything that `RestoreStep` takes.
    floor : float, optional
        A lower bound for the rate: 0.5 by default, or 0 if `log_c` is given.
    log_c : float, optional
        By default just large enough to keep the rate above `floor`. A lower rate is an error.
    max_rate : float or "rule", optional
        The truncation level M. By default its bias is small beside the error bars. "rule" is the
        paper's choice for this number of draws.
    independent : bool, default False
        Make independent draws by coupling from the past. They follow the truncated process's law,
        so they are not exact draws of the target. It needs a floor above zero.
    chains, cores, random_seed, progressbar, var_names, model, rng : optional
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
        `sample_stats.attrs` has `restore_max_rate`, `restore_truncated_share`, and
        `restore_tv_bound`: an estimate of the paper's bound on the L1 distance to the target. For
        Brownian motion, `restore_brownian_bound` is its closed form, which rests on the cube of
        half-side `restore_cube`. `restore_time_step` is there if the paths were discretised.
    """
    floor, log_c = read_floor(floor, log_c)
    level = None if max_rate in (None, "rule") else check_number("max_rate", max_rate)
    if level is not None and level <= floor:
        raise ValueError(f"`max_rate` must be above `floor`, which is {floor}.")
    if check_flag("independent", independent) and not floor:
        raise ValueError("Independent draws need a `floor` above zero.")
    bounds = read_bounds(drift, potential, potential_bounds)
    session = Session(model, rng, draws, chains, cores, random_seed, progressbar, var_names)
    designer, total = session.diffusion(drift, whiten, potential, bounds), draws * chains
    process = designer.process(session.mu(regeneration), floor, log_c, exact=bool(independent))
    choose = designer.level_by_rule if max_rate == "rule" else designer.truncation_level
    rule = process.rule._replace(truncated=True)
    process = replace(process, rule=rule, max_rate=level or choose(process, total))
    interval = np.inf if independent else designer.interval(process)
    runs = session.run(designer.target, run_general, process, interval)
    counts = np.sum([run.counts for run in runs], axis=0)
    share = counts[TRUNCATED] / max(counts[EVENTS], 1)
    mean_tour = sum(run.draws["time"][-1] for run in runs) / counts[STARTS]
    return session.output(
        runs,
        process.rule.log_c,
        Flag.TRUNCATED * bool(share > 0.25 / np.sqrt(total)),
        floor=floor,
        max_rate=process.max_rate,
        truncated_share=share,
        **_error_figures(designer, process, mean_tour),
    )


class MinimalRegeneration:
    """The regeneration distribution that gives a diffusion the lowest rate above a floor.

    It is mu*(x) = max(floor - partial rate, 0) pi(x) / C*, for the normalised target pi. Points
    are on the transformed scale: `model.value_vars`, flattened and joined, along the last axis.

    Parameters
    ----------
    floor, drift, potential, whiten, model, rng : optional
        As for `sample_diffusion`.

    Attributes
    ----------
    c, c_se : float
        C* for the normalised target, by importance sampling, and its standard error.
    """

    def __init__(
        self,
        floor: float = DEFAULT_FLOOR,
        *,
        drift: float = 0.0,
        potential: Callable | None = None,
        whiten: bool = True,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self._floor, _ = read_floor(floor, None)
        bounds = read_bounds(drift, potential, None)
        session = Session(model, rng)
        self._designer = designer = session.diffusion(drift, whiten, potential, bounds)
        self._process = designer.process(None, self._floor, None, exact=False)
        states = self._process.mu.draw(session.rng, 10 * len(designer.states))
        logp, partial, _ = local_rates(designer.target, states)
        weights = np.exp(logp - self._process.mu.logpdf(states) - designer.log_z)
        self._log_z = designer.log_z + np.log(weights.mean())
        weights, lift = weights / weights.sum(), np.maximum(self._floor - partial, 0)
        self.c = float(weights @ lift)
        self.c_se = float(np.sqrt(weights**2 @ (lift - self.c) ** 2))

    def _rates(self, x: ArrayLike) -> tuple[Array, Array]:
        layout, points = self._designer.target.layout, np.asarray(x, dtype=float)
        if layout.size == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (layout.size,):
            raise ValueError(
                f"Points need {layout.size} numbers on their last axis, not shape {points.shape}."
            )
        logp, partial, _ = local_rates(
            self._designer.target, points.reshape(-1, layout.size)[:, layout.order]
        )
        return logp.reshape(points.shape[:-1]), partial.reshape(points.shape[:-1])

    def partial_rate(self, x: ArrayLike) -> Array:
        """Return the part of the regeneration rate that makes up for the diffusion."""
        return self._rates(x)[1]

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density of mu*, whose normalising constant is estimated like `c`."""
        logp, partial = self._rates(x)
        return np.maximum(self._floor - partial, 0) * np.exp(logp - self._log_z) / self.c

    def rvs(self, size: int, random_state: Any = None) -> Array:
        """Draw `size` points by rejection, as an array with one row each."""
        rng = np.random.default_rng(random_state)
        states = self._designer.starts(self._process, check_count("size", size), rng)
        return self._designer.target.layout.to_flat(states)
