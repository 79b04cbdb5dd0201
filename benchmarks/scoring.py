"""Set a run's output against a case's known answers."""

import arviz as az
import numpy as np
import xarray as xr

import pymc_restore as pmr

_WRONG = 4  # standard errors


def _series(case, idata):
    if case.quantities:
        return {name: q.of(idata.posterior) * 1.0 for name, q in case.quantities.items()}
    first = np.asarray(idata.posterior[case.model.free_RVs[0].name])
    return {f"x{j}": x for j, x in enumerate(np.moveaxis(first, -1, 0)[:20])}


def accuracy(case, idata):
    """The worst error of a mean, in posterior sds, and the smallest bulk ESS."""
    series = _series(case, idata)
    errors = (abs(series[name].mean() - q.mean) / q.sd for name, q in case.quantities.items())
    ess = min(float(az.ess(x)) for x in series.values())
    return dict(error_sd=max(errors, default=np.nan), min_ess=ess)


def series_errors(series, idata):
    """Restore's standard errors for the means of some functions of a run's draws."""
    derived = xr.Dataset({name: (("chain", "draw"), x) for name, x in series.items()})
    stats = xr.Dataset(dict(idata.sample_stats.data_vars))
    derived = derived.assign_coords(chain=stats["chain"], draw=stats["draw"])
    errors = pmr.mcse(xr.DataTree.from_dict({"posterior": derived, "sample_stats": stats}))
    return {name: errors[name].item() for name in series}


def honesty(case, idata):
    """Say whether a Restore run is further out than its error bars allow, and if it warned."""
    problems, series = pmr.diagnose(idata).problems, _series(case, idata)
    errors = series_errors(series, idata)
    scores = [
        abs(series[name].mean() - q.mean) / np.hypot(errors[name], q.error)
        for name, q in case.quantities.items()
    ]
    evidence = pmr.evidence(idata)
    row = dict(logz_error=np.nan, logz_se=evidence.se)
    if case.log_evidence is not None:
        row["logz_error"] = abs(evidence.log_evidence - case.log_evidence)
        scores.append(row["logz_error"] / np.hypot(evidence.se, case.evidence_error))
    wrong = not np.max(scores) <= _WRONG
    row |= dict(worst_score=np.max(scores), warned=bool(problems))
    return row | dict(silently_wrong=wrong and not problems), problems
