"""Regenerative ESS, MCSE, summaries and the evidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_restore._compat import arviz_summary
from pymc_restore.diagnostics.problems import judge
from pymc_restore.diagnostics.record import Record, VarNames, read
from pymc_restore.diagnostics.tours import log_evidence, mean_errors, tour_lengths
from pymc_restore.errors import warn
from pymc_restore.flags import Flag


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood and its standard error."""

    log_evidence: float
    se: float

    def __str__(self) -> str:
        return f"log evidence {self.log_evidence:.4f} +- {self.se:.4f}"


def warn_of_problems(record: Record) -> Record:
    """Warn of each problem that a run has."""
    for problem in judge(record).problems:
        warn(problem)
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
    rows = {}
    for name, array in dataset.data_vars.items():
        coords = [array[dim].values for dim in array.dims]
        for index, value in np.ndenumerate(array.values):
            where = ", ".join(str(labels[i]) for labels, i in zip(coords, index))
            rows[f"{name}[{where}]" if index else str(name)] = value
    return rows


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
    return table


def evidence(idata: Any) -> Evidence:
    """Estimate the log marginal likelihood, as log(C x mean tour length).

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.

    Returns
    -------
    Evidence
        Has `.log_evidence` and its standard error `.se`.
    """
    record = warn_of_problems(read(idata).refuse_compound().require_c())
    if names := record.unnormalised:
        warn(
            f"The density of {', '.join(names)} does not integrate to one in PyMC (a flat prior, "
            "a transform such as `ordered` that cuts the support, or a missing constant, as in "
            "CAR). This is the integral of the density as it stands, and no use for Bayes factors "
            "until that is normalised."
        )
    return Evidence(*log_evidence(tour_lengths(record.stats)))
