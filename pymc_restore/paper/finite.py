"""Restore on a finite state space, from a rate matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from pymc_restore._compat import from_groups
from pymc_restore.arguments.settings import run_seed
from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError, check_count, check_flag, check_number
from pymc_restore.flags import Flag, Normalisation
from pymc_restore.model.audit import Audit
from pymc_restore.model.target import Target
from pymc_restore.normalise import normalise
from pymc_restore.output.container import dataset
from pymc_restore.output.memory import check_size
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.paper.finite_loop import Table, advance_finite
from pymc_restore.planning.job import Job
from pymc_restore.prepare import with_target
from pymc_restore.process.tallies import Output, new_output, new_state
from pymc_restore.results.estimates import warn_of_problems
from pymc_restore.results.record import read
from pymc_restore.results.tours import log_evidence, tour_lengths

_AUDITED = 6  # states
_JUMPS_PER_SLICE = 1_000_000
_MOST_JUMPS_PER_DRAW = 1e7


def _off_diagonal(rates: Any) -> sparse.csr_array:
    shape = np.shape(rates)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"`rates` must be a square matrix, not of shape {shape}.")
    matrix = sparse.csr_array(rates if sparse.issparse(rates) else np.asarray(rates), dtype=float)
    diagonal = matrix.diagonal()
    matrix = sparse.csr_array(matrix - sparse.diags_array(diagonal))
    matrix.eliminate_zeros()
    if not (np.isfinite(matrix.data) & (matrix.data > 0)).all():
        raise ValueError("The entries of `rates` off the diagonal must be finite and not negative.")
    if diagonal.any() and not np.allclose(diagonal, -matrix.sum(axis=1)):
        raise ValueError(
            "The rows of `rates` must sum to zero, or its diagonal be all zero. "
            "For a transition matrix P, pass P minus the identity."
        )
    return matrix


def _weights(name: str, values: ArrayLike, n: int) -> Array:
    weights = np.asarray(values, dtype=float)
    if weights.shape != (n,):
        raise ValueError(
            f"`{name}` must have one weight for each of the {n} states, not shape {weights.shape}."
        )
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(f"The weights in `{name}` must be finite, not negative, and not all zero.")
    return weights


def _refuse_unreached(rates: sparse.csr_array, mu: Array) -> None:
    """Raise unless local moves lead from mu to every state."""
    parts = rates.data, rates.indices.astype(np.int32), rates.indptr.astype(np.int32)
    graph = sparse.csr_array(parts, shape=rates.shape)
    steps = csgraph.dijkstra(graph, indices=np.flatnonzero(mu), unweighted=True, min_only=True)
    if (missed := np.flatnonzero(np.isinf(steps))).size:
        raise RestoreError(
            f"Nothing reaches the states {missed[:5].tolist()}: mu is zero there, and no local "
            "moves lead to them from where it is not. Give them weight in `regeneration`, or set "
            'a `floor` above zero with regeneration="minimal".'
        )


class _Enumeration:
    """Every state of a PyMC model of bounded integers, with the last value changing fastest."""

    def __init__(self, model: Any, n: int) -> None:
        def audited(_: Job, target: Target) -> Target:
            Audit(target).check(self._enumerate(target, n)[:: n // _AUDITED + 1])
            return target

        target = with_target(Job(model, may_reduce=False), audited)
        self.logp = target.evaluate(self.states)
        self.results = Results(model, target.layout, None)
        self.row_bytes = self.results.row_bytes(self.states[0])

    def _enumerate(self, target: Target, n: int) -> Array:
        layout, places = target.layout, np.argsort(target.layout.order)
        counts = (layout.upper - layout.lower + 1)[places]
        if layout.n_discrete < layout.size or counts.prod() != n:
            raise ValueError(
                f"`rates` has {n} states, so the model must consist of bounded integers with {n} "
                "combinations of values."
            )
        cells = np.array(np.unravel_index(np.arange(n), counts.astype(int))).T
        self.states = cells[:, layout.order] + layout.lower
        return self.states


class FiniteProcess:
    """Restore over any Markov jump process on the states 0, ..., n - 1.

    The regeneration rate is kappa = (pi Q + C mu) / pi, for the normalised target pi.

    Parameters
    ----------
    rates : array or sparse matrix of shape (n, n)
        The local process's rate matrix Q. Its diagonal may be left at zero.
    target : array of shape (n,), or pm.Model
        Positive weights, or a model of bounded integers with n combinations of values.
    regeneration : array of shape (n,) or "minimal", optional
        The weights of mu; by default uniform.
    floor : float, default 0
        A lower bound for kappa. Exact draws need it above zero.
    c : float, optional
        C. By default `smallest_c`, or one if that is zero because Q leaves the target invariant.

    Attributes
    ----------
    smallest_c, c : float
        The smallest C for which kappa >= floor, and the C in use.
    pi, mu, kappa : numpy.ndarray
        The normalised target and regeneration distribution, and the regeneration rate.
    """

    def __init__(
        self,
        rates: Any,
        target: Any,
        *,
        regeneration: ArrayLike | None = None,
        floor: float = 0.0,
        c: float | None = None,
    ) -> None:
        self._rates = _off_diagonal(rates)
        n, self._leaving = self._rates.shape[0], self._rates.sum(axis=1)
        self._floor = 0.0 if floor == 0 else check_number("floor", floor)
        self._model = _Enumeration(target, n) if hasattr(target, "value_vars") else None
        with np.errstate(divide="ignore"):
            self._logp = self._model.logp if self._model else np.log(_weights("target", target, n))
        self._log_z = float(np.logaddexp.reduce(self._logp))
        self.pi = np.exp(self._logp - self._log_z)
        if not (self.pi > 0).all():
            raise ValueError(
                "The target must be positive in every state. Remove the others from `rates`."
            )
        inflow, outflow = self.pi @ self._rates, self.pi * self._leaving
        net = np.where(np.abs(inflow - outflow) > 1e-13 * outflow, inflow - outflow, 0)
        shortfall = np.maximum(self._floor * self.pi - net, 0)
        mu = np.ones(n) if regeneration is None else regeneration
        if isinstance(mu, str):
            if mu != "minimal":
                raise ValueError(f'`regeneration` must be {n} weights or "minimal", not {mu!r}.')
            mu = shortfall if shortfall.any() else self.pi
        weights = _weights("regeneration", mu, n)
        self.mu = weights / weights.sum()
        needy = shortfall > 0
        if (missed := np.flatnonzero(needy & (self.mu == 0))).size:
            raise RestoreError(
                f"No C keeps the rate above {self._floor:g} in states {missed[:5].tolist()}, "
                "where mu is "
                'zero. Give them weight, or use regeneration="minimal".'
            )
        _refuse_unreached(self._rates, self.mu)
        self.smallest_c = float(np.max(shortfall[needy] / self.mu[needy], initial=0))
        self.c = (self.smallest_c or 1.0) if c is None else check_number("c", c)
        if self.c < self.smallest_c * (1 - 1e-12):
            raise RestoreError(
                f"With c={self.c:g} the regeneration rate falls below {self._floor:g}, which "
                f"would change the target. The smallest valid value is {self.smallest_c:.12g}."
            )
        self.kappa = np.maximum((net + self.c * self.mu) / self.pi, self._floor)  # only rounding

    def generator(self) -> Array:
        """Return the Restore process's own rate matrix, dense."""
        return (
            self._rates.toarray()
            + np.outer(self.kappa, self.mu)
            - np.diag(self._leaving + self.kappa)
        )

    def _run(self, rng: np.random.Generator, n: int, interval: float) -> Output:
        rates = self._rates
        cumulative = np.concatenate(
            [row.cumsum() for row in np.split(rates.data, rates.indptr[1:-1])]
        )
        indices = rates.indptr.astype(np.int64), rates.indices.astype(np.int64)
        table = Table(*indices, cumulative, self.kappa, self._logp, np.cumsum(self.mu))
        states, x, out = new_state(), np.zeros(1), new_output(n, 1)
        states["wait"], floor = interval, self._floor if np.isinf(interval) else 0.0
        while out.filled[0] < n:
            advance_finite(table, rng, states, x, out, interval, floor, _JUMPS_PER_SLICE)
        return out

    def _lost_mass(self, records: Array, log_c: float) -> bool:
        """Whether the tours fall short of the known evidence, as when some states are too rare."""
        stats = {name: records[name] for name in records.dtype.names or ()}
        found, error = log_evidence(tour_lengths(stats | {"log_c": np.full(records.shape, log_c)}))
        return bool(self._log_z - found > 6 * error + 1e-3)

    def sample(
        self, draws: int = 1000, *, chains: int = 4, exact: bool = False, random_seed: Any = None
    ) -> Any:
        """Simulate the process.

        Parameters
        ----------
        draws, chains : int
            Draws per chain, and the number of chains.
        exact : bool, default False
            Make independent exact draws by coupling from the past, not draws at even times.
        random_seed : int or numpy.random.Generator, optional
            Seed.

        Returns
        -------
        InferenceData or DataTree
            The posterior has the model's variables, or else `state`.
        """
        draws, chains = check_count("draws", draws), check_count("chains", chains)
        check_size(draws, chains, self._model.row_bytes if self._model else 16)
        if check_flag("exact", exact) and not self._floor:
            raise ValueError("Exact draws need a `floor` above zero.")
        jumps_per_time = self.pi @ self._leaving + self.c
        if jumps_per_time / (self._floor if exact else self.c) > _MOST_JUMPS_PER_DRAW:
            raise RestoreError("A draw would take over ten million jumps. Raise `floor` or `c`.")
        rng, interval = np.random.default_rng(run_seed(random_seed)), np.inf
        if not exact:
            last = self._run(rng, 1000, 1 / self.c).draws[-1]
            interval = (
                min(last["tour_squares"] / (last["tour_start"] or 1), 100 / self.c) or 100 / self.c
            )
        runs = [self._run(rng, draws, float(interval)) for _ in range(chains)]
        visited = np.array([run.states[:, 0] for run in runs], dtype=np.int64)
        records, log_c = np.array([run.draws for run in runs]), np.log(self.c) + self._log_z
        flags = Flag.MU_MISSES_MODE * self._lost_mass(records, log_c)
        prior = normalise(self._model.results.model) if self._model else Normalisation()
        stats = all_stats(records, constant_stats(log_c, flags, prior))
        if self._model:
            results = self._model.results
            idata = results.output(results.values(self._model.states[visited]), stats)
        else:
            idata = from_groups(posterior=dataset({"state": visited}), sample_stats=dataset(stats))
        warn_of_problems(read(idata))
        return idata
