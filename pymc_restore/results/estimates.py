"""Regenerative ESS, MCSE, summaries and the evidence."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_restore._compat import arviz_summary
from pymc_restore.causes import listed
from pymc_restore.display import Table, with_error
from pymc_restore.errors import warn
from pymc_restore.flags import Flag, Normalisation
from pymc_restore.progress import counted
from pymc_restore.results.observed import Observed
from pymc_restore.results.problems import (
    causes_of,
    is_integrated,
    potentials_reading,
    unintegrated_advice,
    unnormalised_advice,
)
from pymc_restore.results.record import Record, VarNames, element_labels, read
from pymc_restore.results.tours import effective_tours, mean_errors, with_unreached

_ESS_ERROR, _R_HAT_ERROR = 10.0, 0.01  # roughly, for printing


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood.

    Attributes
    ----------
    log_evidence, se : float
        The estimate and its standard error.
    doubts : tuple of str
        Each reason not to trust it, in a few words. `diagnose` gives them in full.
    """

    log_evidence: float
    se: float
    doubts: tuple[str, ...] = field(default=(), compare=False)
    _observed: Observed | None = field(default=None, compare=False)
    _prior: Normalisation = field(default_factory=Normalisation, compare=False)

    def __repr__(self) -> str:
        doubts = f" (not to be trusted: {'; '.join(self.doubts)})" if self.doubts else ""
        reading = f", where {x}" if (x := potentials_reading(self._prior)) else ""
        return f"log evidence {with_error(self.log_evidence, self.se)}{reading}{doubts}"


def closing_line(record: Record, problems: int) -> str:
    """Give a run's modes, its evidence and its verdict, in a few words."""
    count = np.setdiff1d(record.stats.get("mode", [0]), [-1]).size
    modes = counted(count, "mode") if count else "many modes"
    verdict = (
        f"{counted(problems, 'problem')}: see `diagnose`"
        if problems
        else "no problems in its draws"
    )
    log_z = f"log evidence {with_error(*record.log_evidence())}, "
    doubtful = problems or record.normalisation.unnormalised or record.normalisation.unintegrated
    return f"{modes}, {'evidence in doubt, ' if doubtful else log_z}{verdict}"


def warn_of_problems(record: Record) -> Record:
    """Warn of each problem that a run has."""
    for cause in causes_of(record):
        warn(cause.text)
    return record


def _errors(record: Record, var_names: VarNames) -> tuple[xr.Dataset, xr.Dataset]:
    posterior = record.select(var_names)
    errors, sizes = (posterior.isel(chain=0, draw=0, drop=True).copy() for _ in range(2))
    for name, values in posterior.data_vars.items():
        error, size = mean_errors(values.values, record.stats["tour"])
        raised = with_unreached(values.values[0, 0], error, effective_tours(record.stats["tour"]))
        error, size = raised, np.where(raised > error, np.nan, size)
        errors[name], sizes[name] = (values.dims[2:], error), (values.dims[2:], size)
    return errors.drop_attrs(), sizes.drop_attrs()


def mcse(idata: Any, var_names: VarNames = None) -> xr.Dataset:
    """Estimate the Monte Carlo standard error of each posterior mean, from the tours.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    var_names : str or list of str, optional
        Variables to include. "~name" leaves one out.

    Returns
    -------
    xarray.Dataset
        Shaped like the result of `arviz.mcse`.
    """
    return _errors(warn_of_problems(read(idata).refuse_compound()), var_names)[0]


def ess(idata: Any, var_names: VarNames = None) -> xr.Dataset:
    """Estimate the effective sample size of each posterior mean, from the tours.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    var_names : str or list of str, optional
        Variables to include. "~name" leaves one out.

    Returns
    -------
    xarray.Dataset
        Shaped like the result of `arviz.ess`.
    """
    return _errors(warn_of_problems(read(idata).refuse_compound()), var_names)[1]


def _by_label(dataset: xr.Dataset) -> dict[str, float]:
    return {
        label: value
        for name, array in dataset.data_vars.items()
        for label, value in zip(element_labels(name, array), array.values.ravel())
    }


def _with_useful_digits(table: pd.DataFrame) -> Table:
    # A constant varies by its rounding, which is no error.
    for name in table.columns[table.columns.str.match("sd|mcse")]:
        table[name] = table[name].mask(table[name] < 1e-12 * np.abs(table.get("mean", 0)), 0.0)
    in_units = table.get("mcse_regen", table.get("mcse_mean", np.nan))
    errors = {name: _ESS_ERROR if name.startswith("ess_") else in_units for name in table}
    return Table.of(table, errors | {"r_hat": _R_HAT_ERROR})


def summary(
    idata: Any,
    var_names: VarNames = None,
    *,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    kind: str = "all",
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    round_to: int | None = None,
) -> pd.DataFrame:
    """Summarise the posterior like `arviz.summary`, with regenerative error bars.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    var_names : str or list of str, optional
        Variables to include. "~name" leaves one out.
    filter_vars : {"like", "regex"}, optional
        Read `var_names` as parts of names, or as regular expressions.
    coords : dict, optional
        The labels to keep, for some dims.
    kind, ci_prob, ci_kind : optional
        As for `arviz.summary`. Before ArviZ 1, `ci_prob` is its `hdi_prob`.
    round_to : int, optional
        Decimals. By default every digit is kept, and those that the errors support are shown.

    Returns
    -------
    pandas.DataFrame
        ArviZ's columns, with `mcse_regen` and `ess_regen` after `sd`. If the step ran
        beside others those two are left out, with a warning.
    """
    record = warn_of_problems(read(idata))
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f'`filter_vars` must be "like" or "regex", not {filter_vars!r}.')
    if filter_vars and var_names:
        var_names = _filtered(record, var_names, re.escape if filter_vars == "like" else str)
    lists = {
        dim: x if isinstance(x, slice) else np.atleast_1d(x) for dim, x in (coords or {}).items()
    }
    if {"chain", "draw"} & set(lists):
        raise ValueError("To keep some chains or draws, slice the whole output with `idata.sel`.")
    record = replace(record, posterior=record.posterior.sel(lists))
    options = {
        name: x for name, x in dict(ci_prob=ci_prob, ci_kind=ci_kind).items() if x is not None
    }
    table = arviz_summary(record.select(var_names), kind=kind, **options)
    if not record.flags & Flag.COMPOUND:
        errors, sizes = _errors(record, var_names)
        table.insert(at := 2 * ("sd" in table), "mcse_regen", pd.Series(_by_label(errors)))
        table.insert(at + 1, "ess_regen", pd.Series(_by_label(sizes)))
    return _with_useful_digits(table) if round_to is None else table.round(round_to)


def _filtered(record: Record, patterns: Any, as_regex: Any) -> list[str]:
    names = [
        "~" * pattern.startswith("~") + name
        for pattern in ([patterns] if isinstance(patterns, str) else patterns)
        for name in map(str, record.posterior)
        if re.search(as_regex(pattern.removeprefix("~")), name)
    ]
    if not names:
        raise KeyError(f"{patterns} match nothing in the posterior: {list(record.posterior)}.")
    return names


def judged_evidence(
    idata: Any, prior: Normalisation | None = None
) -> tuple[Evidence, dict[str, str]]:
    """Return a run's evidence, and a warning for each doubt. `prior` replaces the run's own."""
    record = read(idata).refuse_compound().require_c()
    doubts = {cause.name: cause.text for cause in causes_of(record)}
    integrated, prior = bool(prior) or is_integrated(record), prior or record.normalisation
    # Improper priors have a doubt of their own, which a comparison may lift.
    for names in list(prior.flat), [x for x in prior.unnormalised if x not in prior.flat]:
        if names:
            doubts[not_normalised(names)] = unnormalised_advice(record, names, integrated)
    if prior.unintegrated:
        doubts["the prior's integral is in doubt"] = unintegrated_advice(prior.unintegrated)
    return Evidence(*record.log_evidence(prior), tuple(doubts), Observed.of(idata), prior), doubts


def not_normalised(names: Iterable[str]) -> str:
    """Name the doubt about some densities."""
    return f"the density of {listed(list(names))} is not normalised"
