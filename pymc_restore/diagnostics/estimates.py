"""Regenerative ESS, MCSE, summaries and the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from pymc_restore._compat import arviz_summary
from pymc_restore.causes import listed
from pymc_restore.diagnostics.observed import Observed
from pymc_restore.diagnostics.problems import causes_of, unnormalised_advice
from pymc_restore.diagnostics.record import Record, VarNames, element_labels, read
from pymc_restore.diagnostics.tours import log_evidence, mean_errors, tour_lengths
from pymc_restore.display import Table, with_error
from pymc_restore.errors import warn
from pymc_restore.flags import Flag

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

    def __repr__(self) -> str:
        doubts = f" (not to be trusted: {'; '.join(self.doubts)})" if self.doubts else ""
        return f"log evidence {with_error(self.log_evidence, self.se)}{doubts}"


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
    in_units = table.get("mcse_regen", table["mcse_mean"])
    errors = {name: _ESS_ERROR if name.startswith("ess_") else in_units for name in table}
    return Table.of(table, errors | {"r_hat": _R_HAT_ERROR})


def summary(idata: Any, var_names: VarNames = None) -> pd.DataFrame:
    """Summarise the posterior like `arviz.summary`, with regenerative error bars.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    var_names : str or list of str, optional
        Variables to include. "~name" leaves one out.

    Returns
    -------
    pandas.DataFrame
        ArviZ's columns, unrounded, with `mcse_regen` and `ess_regen` after `sd`. If the step ran
        beside others those two are left out, with a warning.
    """
    record = warn_of_problems(read(idata))
    table = arviz_summary(record.select(var_names))
    if not record.flags & Flag.COMPOUND:
        errors, sizes = _errors(record, var_names)
        table.insert(2, "mcse_regen", pd.Series(_by_label(errors)))
        table.insert(3, "ess_regen", pd.Series(_by_label(sizes)))
    return _with_useful_digits(table)


def judged_evidence(
    idata: Any, unnormalised: Sequence[str] | None = None
) -> tuple[Evidence, list[str]]:
    """Return the integral of a run's density, and what to warn of.

    `unnormalised` replaces the run's own list of such variables.
    """
    record = read(idata).refuse_compound().require_c()
    causes = causes_of(record)
    doubts, messages = [cause.name for cause in causes], [cause.text for cause in causes]
    if names := record.unnormalised if unnormalised is None else unnormalised:
        doubts.append(f"the density of {listed(names)} is not normalised")
        messages.append(unnormalised_advice(record, names, with_model=unnormalised is not None))
    estimate = log_evidence(tour_lengths(record.stats))
    return Evidence(*estimate, tuple(doubts), Observed.of(idata)), messages
