"""The evidence and the posterior means under other priors, from one fit."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_restore._compat import pareto_shape
from pymc_restore.arguments.fits import check_fit, check_run, pymc_model
from pymc_restore.core.arrays import Array
from pymc_restore.display import Table
from pymc_restore.errors import RestoreError, warn
from pymc_restore.model.mapping import from_variables
from pymc_restore.model.prior_change import Reweighting, as_data, check_prior_data, holding
from pymc_restore.normalise import normalise
from pymc_restore.results.estimates import judged_evidence
from pymc_restore.results.record import Record, VarNames, element_labels, is_ours, read
from pymc_restore.results.tours import effective_tours, mean_errors
from pymc_restore.second_opinion import run_from

FITTED, REWEIGHTED, REFITTED = "fitted", "reweighted", "refitted"
_HEAVY_TAIL = 0.4  # Pareto k; from one half on, the weights have no variance
_FEWEST_TOURS, _EVEN = 150, 0.98  # that the weights leave; and a share at which no tail matters
_UNREACHED, _ROUNDING = 0.004, 1e-6  # a share of the mass; and in a log weight


class _Row(NamedTuple):
    log_evidence: float
    se: float
    method: str
    means: Array
    errors: Array


def _row(record: Record, log_weights: Array, values: Iterable[Array], method: str) -> _Row:
    """Estimate the evidence and the means from weighted draws, with errors from the tours."""
    tours, top = record.stats["tour"], log_weights.max()
    weights = np.exp(log_weights - top).reshape(*tours.shape, 1)
    log_z, se = (x.item() for x in record.log_evidence_times(weights))
    table = np.hstack([x.reshape(tours.size, -1) for x in values]).reshape(*tours.shape, -1)
    weights = weights / weights.mean()
    means = np.mean(weights * table, axis=(0, 1))
    errors = mean_errors(weights * (table - means), tours)[0] * (np.ptp(table, axis=(0, 1)) > 0)
    return _Row(log_z + top, se, method, means, errors)


def _can_be_trusted(log_weights: Array, tours: Array) -> bool:
    if not np.isfinite(log_weights.max()):
        return False
    weights = np.exp(log_weights - log_weights.max())
    share = weights.mean() ** 2 / np.mean(weights**2)
    enough = share * effective_tours(tours) > _FEWEST_TOURS
    return share > _EVEN or (enough and pareto_shape(weights[weights > 0]) < _HEAVY_TAIL)


def _grid(model: Any, values: Any) -> tuple[pd.Index, list[dict[str, Array]]]:
    """Return an index and the data for every combination of the values."""
    if not isinstance(values, Mapping) or not values:
        raise TypeError(
            f'`values` must be a dict, such as {{"scale": [0.1, 1, 10]}}, not {values!r}.'
        )
    lists = {}
    for name, given in values.items():
        check_prior_data(model, name)
        if not isinstance(given, Iterable) or not (given := list(given)):
            raise TypeError(f"`values` must have a list of values for {name!r}, not {given!r}.")
        lists[name] = given
    shown = [
        [x if np.ndim(x) == 0 else str(np.asarray(x)) for x in given] for given in lists.values()
    ]
    index = pd.MultiIndex.from_product(shown, names=list(lists))
    rows = [zip(lists, x) for x in itertools.product(*lists.values())]
    grid = [{name: as_data(model, name, value) for name, value in row} for row in rows]
    return index if len(lists) > 1 else index.get_level_values(0), grid


class _Rows:
    """Makes the row for any data, from a run of ours on a model's present data."""

    def __init__(
        self, idata: Any, model: Any, data: list[str], var_names: VarNames, options: dict
    ) -> None:
        self._idata, self._model, self._options = idata, model, options
        self._record = record = read(idata).refuse_compound().require_c()
        self._prior = replace(normalise(model), rounding=record.normalisation.rounding)
        chosen = {x: y for x, y in record.select(var_names).items() if x in model.named_vars}
        self._names = list(map(str, chosen))
        self.labels = [x for name, array in chosen.items() for x in element_labels(name, array)]
        self._terms = Reweighting.of(model, data, self._names).at(self._flat(record))
        self._before, self.doubts = self._terms()[0], judged_evidence(idata, self._prior)[1]

    def reweighted(self, data: dict[str, Array]) -> _Row | None:
        """Weigh the draws by the new density over the old, unless that cannot be trusted."""
        is_same = all(np.array_equal(x, self._model[name].get_value()) for name, x in data.items())
        with holding(self._model, data), np.errstate(invalid="ignore"):
            after, values = self._terms()
            if not _can_be_trusted(log_weights := after - self._before, self._record.stats["tour"]):
                return None
            prior, stored = normalise(self._model), self._record.normalisation
        if prior.unintegrated:  # a run will say why
            return None
        row = _row(self._record, log_weights, values, FITTED if is_same else REWEIGHTED)
        se = np.sqrt(row.se**2 + prior.prior_se**2 - stored.prior_se**2)
        return row._replace(
            log_evidence=row.log_evidence + stored.log_prior - prior.log_prior, se=se
        )

    def _run(self, data: dict[str, Array], brief: bool) -> Any:
        with holding(self._model, data):
            try:
                return run_from(self._idata, self._model, brief, **self._options)
            except RestoreError as error:
                raise RestoreError(f"With {_written(data)}: {error}") from None

    def reaches(self, data: dict[str, Array]) -> bool:
        """Whether the draws reach the mass under other data, as a short run there shows.

        No weight can tell of a mode or a range that has no draw. But that run's draws would there
        have higher weights than any of these.
        """
        terms = self._terms.at(self._flat(read(self._run(data, brief=True))))
        before = terms()[0]
        with holding(self._model, data):
            seen, new = self._terms()[0] - self._before, terms()[0] - before
        heaviest = np.exp(seen.max() - special.logsumexp(seen))
        return np.mean(new > seen.max() + _ROUNDING) < _UNREACHED + 5 * heaviest

    def _flat(self, record: Record) -> Array:
        names = (x.name for x in self._model.free_RVs)
        return from_variables(
            self._model, {x: np.concatenate(record.posterior[x].values) for x in names}
        )

    def refitted(self, data: dict[str, Array]) -> _Row:
        """Run again under other data."""
        for name, message in judged_evidence(idata := self._run(data, brief=False))[1].items():
            self.doubts.setdefault(name, f"With {_written(data)}: {message}")
        record = read(idata)
        values = (record.posterior[name].values for name in self._names)
        return _row(record, np.zeros(record.stats["tour"].size), values, REFITTED)


def _written(data: dict[str, Array]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in data.items())


def _ends(grid: list[dict[str, Array]], rows: list[_Row | None]) -> list[dict[str, Array]]:
    """Return the outermost data that were reweighted to."""
    kept = {i: row.method for i, row in enumerate(rows) if row}
    ends = {
        end(kept, key=lambda i: grid[i][x].mean()) for x in grid[0] for end in (min, max) if kept
    }
    return [grid[i] for i in sorted(ends) if kept[i] == REWEIGHTED]


def sensitivity(
    idata: Any,
    values: Mapping[str, Iterable[Any]],
    *,
    model: Any,
    var_names: VarNames = None,
    random_seed: Any = 0,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Tabulate the evidence and the posterior means under other priors.

    Each row reweights the fit's draws. Where those weights cannot be trusted, it is fitted again
    from a warm start. Short runs check the outermost reweighted rows, since another prior can give
    mass to a mode that no draw is in. Each prior is normalised, and the model is left as it was.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Any sampler's fit of the model, with the data that the model has now.
    values : dict
        For the name of a `pm.Data` in a prior, the values to try. With several names, every
        combination is tried.
    model : pm.Model
        The model.
    var_names : str or list of str, optional
        Variables whose means to include. "~name" leaves one out.
    random_seed, progressbar : optional
        As for `sample`, for any runs that are needed.

    Returns
    -------
    pandas.DataFrame
        A row for each value, indexed by it:

        - `log_evidence` and `se`: as from `evidence`.
        - `method`: "fitted" for the model's own value, "reweighted" or "refitted".
        - The mean of each variable's elements, and its error under the name with "_se" added.
    """
    model, options = pymc_model(model), dict(random_seed=random_seed, progressbar=progressbar)
    index, grid = _grid(model, values)
    check_run(read(idata), model) if is_ours(idata) else check_fit(idata, model)
    if not (is_ours(idata) and all(x.name in read(idata).posterior for x in model.free_RVs)):
        idata = run_from(idata, model, **options)
    maker = _Rows(idata, model, list(values), var_names, options)
    found = [maker.reweighted(data) for data in grid]
    if not all(map(maker.reaches, _ends(grid, found))):
        found = [row if row and row.method == FITTED else None for row in found]
    rows = [row or maker.refitted(data) for row, data in zip(found, grid)]
    for message in maker.doubts.values():
        warn(message)
    log_z, se, methods, means, errors = map(np.array, zip(*rows))
    columns = {"log_evidence": log_z, "se": se, "method": methods}
    precision = {"log_evidence": se, "se": se}
    for label, mean, error in zip(maker.labels, means.T, errors.T):
        while label in columns or f"{label}_se" in columns:
            label += "_"
        columns |= {label: mean, f"{label}_se": error}
        precision |= {label: error, f"{label}_se": error}
    return Table.of(pd.DataFrame(columns, index), precision)
