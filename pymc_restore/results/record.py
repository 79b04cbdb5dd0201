"""Read a run's draws and stats from ArviZ output."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_restore._compat import group
from pymc_restore.causes import BESIDE_OTHER_STEPS
from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag, Normalisation, Traits
from pymc_restore.output.stats import FORMAT, short_name
from pymc_restore.results.tours import log_evidence, mean_errors, tour_lengths

VarNames = str | Sequence[str] | None
RELABELLED = "restore_relabelled"  # an attribute of the posterior
_TELLING_CHANGES = 20
_NOT_OURS = (
    "This output has no Restore statistics in `sample_stats`. Sample with "
    "`pm.sample(step=RestoreStep())`, or pass `tours` to `to_inference_data`. Of another "
    "sampler's fit, `evidence` and `diagnose` can be had with `model=`, and `compare` takes "
    "what they return."
)


def with_distinct_dims(dataset: xr.Dataset) -> xr.Dataset:
    """Rename a dim where a variable repeats it, which xarray can store but not work with."""
    changed, labels = {}, {}
    for name, variable in dataset.variables.items():
        if len(set(variable.dims)) < variable.ndim:
            dims: list[Any] = []
            for dim in variable.dims:
                new = dim
                while new in dims or (new != dim and new in dataset.variables):
                    new = f"{new}_"
                dims.append(new)
                if new != dim and dim in dataset.coords:
                    labels[new] = dataset.variables[dim].values
            changed[name] = (dims, variable.values)
    if not changed:
        return dataset
    return dataset.drop_vars(changed).assign(changed).assign_coords(labels)[list(dataset.data_vars)]


def _with_sample_dims(dataset: xr.Dataset) -> xr.Dataset:
    dataset = with_distinct_dims(dataset)
    if "chain" in dataset.coords and dataset["chain"].dims not in ((), ("chain",)):
        raise RestoreError(
            "The chains of this output are stacked, so its tours cannot be read. Pass it as it was "
            "before `stack` or `az.extract`."
        )
    missing = [dim for dim in ("chain", "draw") if dim not in dataset.dims]
    return dataset.expand_dims(missing).transpose("chain", "draw", ...)


@dataclass(frozen=True)
class Record:
    """Stats by their short names, with axes (chain, draw), and the draws that they belong to."""

    stats: dict[str, Array]
    posterior: xr.Dataset

    @property
    def flags(self) -> int:
        """The flags of all chains together."""
        return int(np.bitwise_or.reduce(self.stats["flags"].astype(int), axis=None))

    @property
    def normalisation(self) -> Normalisation:
        """What turns the density's integral into the evidence. Before format 5, only names."""
        found: dict[str, Any] = {}
        for name, default in vars(Normalisation()).items():
            if isinstance(default, float):
                found[name] = float(np.nanmax(self.stats.get(name, 0.0)))
            else:
                found[name] = tuple(self._named(name + "_"))
        found["flat"] = {x: float(self.stats[f"flat_{x}"].max()) for x in found["flat"]}
        return Normalisation(**found)

    def log_evidence(self, prior: Normalisation | None = None) -> tuple[float, float]:
        """Return the log evidence and its error, by the run's own normalisation or another."""
        prior = prior or self.normalisation
        if "exact" in self.stats:
            return float(self.stats["log_c"].max()), 0.0
        estimate, se = log_evidence(tour_lengths(self.stats))
        return estimate - prior.log_prior, float(np.hypot(se, prior.se))

    def log_evidence_times(self, weights: Array) -> tuple[Array, Array]:
        """Return the log of the evidence times some posterior means, and its errors.

        `weights` has axes (chain, draw, mean). They may mark a mode, or reweight to another prior.
        """
        stats, lengths = self.stats, tour_lengths(self.stats)
        mean, se = weights.mean(axis=(0, 1)), mean_errors(weights, stats["tour"])[0]
        (log_z, whole), error = self.log_evidence(), log_evidence(lengths)[1]
        if not np.isfinite(log_z + error):
            return log_z + np.log(mean), np.full(mean.shape, whole)
        # A long tour raises both the evidence and its own draws' share. Their covariance weighs
        # each draw by the length of its tour, which is on average twice the draw's age in it.
        ages = (stats["time"] - stats["tour_start"]) * np.exp(stats["log_c"] - lengths.log_c)
        weighted = np.tensordot(ages, weights, 2) / ages.size - ages.mean() * mean
        covariance, bound = 2 * weighted / (mean * lengths.total.sum()), error * se / mean
        variance = whole**2 + (se / mean) ** 2 + 2 * np.clip(covariance, -bound, bound)
        return log_z + np.log(mean), np.sqrt(np.maximum(variance, 0))

    @property
    def traits(self) -> Traits:
        """The variables that advice may speak of. Format 1 names none."""
        named: dict[str, Any] = {x: tuple(self._named(x + "_")) for x in Traits._fields}
        named["needed_calls"] = float(np.max(self.stats.get("needed_calls", 0)))
        named["labellings"] = float(np.max(self.stats.get("labellings", 0)))
        return Traits(**named)

    @property
    def listed_modes(self) -> int | None:
        """How many modes tuning listed: zero if they were too many, and None if it is not known."""
        return int(self.stats["modes"].max()) if "modes" in self.stats else None

    def _named(self, prefix: str) -> list[str]:
        return [name.removeprefix(prefix) for name in self.stats if name.startswith(prefix)]

    def refuse_compound(self) -> "Record":
        """Raise unless the tours renewed the whole state."""
        if self.flags & Flag.COMPOUND:
            raise RestoreError(BESIDE_OTHER_STEPS)
        return self

    def require_c(self) -> "Record":
        """Raise unless the stats say what C was."""
        if np.isnan(self.stats["log_c"]).any():
            raise RestoreError(
                "The constant C of this run is not known, so its tours do not give the evidence. "
                "Pass `log_c` to `to_inference_data`."
            )
        return self

    def select(self, var_names: VarNames) -> xr.Dataset:
        """Return some variables. As in ArviZ, "~name" leaves one out."""
        known = list(map(str, self.posterior.data_vars))
        names = [var_names] if isinstance(var_names, str) else list(var_names or known)
        if unknown := [
            name for name in names if name not in known and name.removeprefix("~") not in known
        ]:
            raise KeyError(f"{unknown} are not in the posterior, which has {known}.")
        wanted = [name for name in names if name in known] or known
        return self.posterior[[name for name in wanted if f"~{name}" not in names]]


def element_labels(name: Any, array: xr.DataArray) -> list[str]:
    """Name each element of a variable as ArviZ does, leaving out the chain and the draw."""
    coords = [array[dim].values for dim in array.dims if dim not in ("chain", "draw")]
    if not coords:
        return [str(name)]
    return [f"{name}[{', '.join(map(str, where))}]" for where in itertools.product(*coords)]


def _repeats_a_chain(record: Record) -> bool:
    """Whether two chains have the same tours and the same draws, beyond any coincidence."""
    tours, seen = record.stats["tour"], dict[bytes, int]()
    for chain, (numbers, logp) in enumerate(zip(tours, record.stats.get("logp", tours))):
        other = seen.setdefault(numbers.tobytes() + logp.tobytes(), chain)
        if other != chain and record.posterior:
            pairs = [x.values[[other, chain]] for x in record.posterior.data_vars.values()]
            changes = max((x[0, 1:] != x[0, :-1]).sum() for x in pairs)
            if changes >= _TELLING_CHANGES and all(x[0].tobytes() == x[1].tobytes() for x in pairs):
                return True
    return False


def draws_of(idata: Any) -> xr.Dataset:
    """Return any sampler's posterior, with axes (chain, draw, ...)."""
    if not (posterior := group(idata, "posterior")):
        raise ValueError("This output has no `posterior`. Pass what the sampler returned.")
    return _with_sample_dims(posterior)


def is_ours(idata: Any) -> bool:
    """Whether a Restore sampler made some output."""
    return "format" in {short_name(str(key)) for key in group(idata, "sample_stats") or ()}


def read(idata: Any) -> Record:
    """Collect the finished draws and their stats, in order of time."""
    stored, posterior = group(idata, "sample_stats"), group(idata, "posterior")
    names = {short_name(str(key)): key for key in stored or ()}
    names.pop(None, None)
    if stored is None or "format" not in names:
        raise RestoreError(_NOT_OURS)
    stored = _with_sample_dims(stored[list(names.values())])
    if posterior is None:
        posterior = xr.Dataset(coords={dim: stored[dim] for dim in ("chain", "draw")})
    else:
        stored, posterior = xr.align(stored, _with_sample_dims(posterior), copy=False)
    # Two RestoreSteps in one sweep stack their stats along a third axis.
    stats = {
        str(name): stored[key].values.reshape(*stored[key].shape[:2], -1)[..., 0]
        for name, key in names.items()
        if stored[key].size
    }
    # An interrupted ZarrTrace keeps fill values in the places of the draws it never made.
    finished = stats["format"] >= 1 if stats else np.zeros((0, 0), bool)
    chains = np.flatnonzero(finished.any(axis=1))
    if not chains.size:
        raise RestoreError("This output holds no draws.")
    if (version := int(stats["format"][finished].max())) > FORMAT:
        raise RestoreError(
            f"These stats have format {version}, from a later release. Upgrade pymc-restore."
        )
    draws = np.flatnonzero(finished[chains].all(axis=0))
    draws = draws[np.argsort(stored["draw"].values[draws], kind="stable")]
    if not (finished.all() and (np.diff(draws) > 0).all()):
        stats = {name: values[np.ix_(chains, draws)] for name, values in stats.items()}
        posterior = posterior.isel(chain=chains, draw=draws)
    record = Record(stats, posterior)
    if not record.flags & Flag.COMPOUND and (np.diff(stats["time"], axis=1) < 0).any():
        raise RestoreError(
            "The draws of a chain are not in order of time, as happens when runs are joined along "
            "`draw`. Join them along `chain`."
        )
    if _repeats_a_chain(record):
        raise RestoreError(
            "Two chains of this output are the same, so its error bars would be too small. Join "
            "only runs that have different values of `random_seed`."
        )
    return record
