"""Models compared by their evidence."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_restore.causes import listed
from pymc_restore.core.arrays import Array
from pymc_restore.display import Table
from pymc_restore.errors import RestoreError, check_number, warn
from pymc_restore.results.estimates import Evidence, judged_evidence, not_normalised
from pymc_restore.results.problems import Diagnosis

_WEIGHT_ERROR = 0.01  # for printing


def evidence_of(name: Any, run: Any) -> tuple[Evidence, dict[str, str]]:
    """Return the evidence of anything that `compare` takes, and a warning for each doubt."""
    if isinstance(run, Diagnosis) and not (run := run.evidence):
        raise TypeError(f"Model {name!r}: pass a run of Restore itself, and not its diagnosis.")
    if isinstance(run, Evidence):
        found, doubts = run, {x: f"Its evidence is not to be trusted: {x}." for x in run.doubts}
    else:
        try:
            found, doubts = judged_evidence(run)
        except (RestoreError, TypeError) as error:
            raise type(error)(f"Model {name!r}: {error}") from None
    if not np.isfinite(found.log_evidence):
        raise RestoreError(f"Model {name!r} has no estimate of its evidence. Take more draws.")
    doubts.pop(not_normalised(found._prior.flat), None)  # the comparison judges those
    return found, doubts


def _improper_odd_ones(evidences: Mapping[Any, Evidence]) -> list[str]:
    """Name the improper priors that not all the models share, and warn of them."""
    priors = [set(x._prior.flat.items()) for x in evidences.values()]
    if odd := sorted({name for name, _ in set.union(*priors) - set.intersection(*priors)}):
        warn(
            f"The improper prior of {listed(odd)} is not the same in every model, so it does not "
            "cancel, and there are no weights. Give it a proper prior, or the same name, shape and "
            "family in every model."
        )
    return odd


def _unmatched(evidences: Mapping[Any, Evidence]) -> set[Any]:
    """Refuse different data, and return the models whose data could not be matched with all."""
    observed = {name: x._observed for name, x in evidences.items() if x._observed}
    doubtful = set()
    for (name, data), (other_name, other) in itertools.combinations(observed.items(), 2):
        if not data.has_values_of(other):
            raise ValueError(
                f"Models {name!r} and {other_name!r} have different observed data: {data} against "
                f"{other}. Evidences compare only on the same observations, on the same scale. "
                "Put a transformation into the likelihood, as `LogNormal` does, not into the data."
            )
        if data.is_reordering_of(other):
            doubtful |= {name, other_name}
    if doubtful:
        names = [name for name in observed if name in doubtful]
        warn(
            f"Models {names} observe the same values in different orders. The comparison holds "
            "only if each value kept its predictors."
        )
    if unseen := [name for name, x in evidences.items() if not x._observed or x._prior.unchecked]:
        warn(
            f"Models {unseen} have no `observed_data`, or have data in a `Potential`, so it could "
            "not be checked that all the data are the same. Make sure that the likelihoods are of "
            "the same data, with every constant."
        )
        doubtful.update(unseen)
    return doubtful


def _log_odds(prior_odds: Any, names: list) -> Array:
    if prior_odds is None:
        return np.zeros(len(names))
    if not isinstance(prior_odds, Mapping):
        raise TypeError(f"`prior_odds` must be a dict by the models' names, not {prior_odds!r}.")
    if set(prior_odds) != set(names):
        raise ValueError(f"`prior_odds` must name the models {names}, not {list(prior_odds)}.")
    return np.log([check_number(f"prior_odds[{name!r}]", prior_odds[name]) for name in names])


def compare(
    compare_dict: Mapping[str, Any],
    *,
    prior_odds: Mapping[str, float] | None = None,
    reference: str | None = None,
) -> pd.DataFrame:
    """Rank models of the same data by their marginal likelihood, in the manner of `arviz.compare`.

    The errors are Monte Carlo errors alone. A change of prior can move a log evidence a thousand
    times as far, while the posterior hardly moves: try several before you rely on a Bayes factor.

    Parameters
    ----------
    compare_dict : dict
        For each model's name, the output of a Restore sampler, a result of `evidence`, or what
        `diagnose` says of another sampler's fit.
    prior_odds : dict, optional
        A positive number for each name, in proportion to its prior probability. Equal by default.
    reference : str, optional
        The model that the Bayes factors are against. By default the most probable one.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the most probable first:

        - `rank`: zero for the first.
        - `log_evidence` and `se`: as from `evidence`.
        - `log_bayes_factor` and `dse`: its log evidence less the reference's, and its error.
        - `bayes_factor`: the same on the natural scale.
        - `weight`: its posterior probability.
        - `warning`: whether its evidence is in doubt. A `RestoreWarning` says why.

        An improper prior that all the models share cancels. Otherwise the ranks and weights are
        NaN, as is the Bayes factor of a model whose improper priors are not the reference's.

    Raises
    ------
    ValueError
        If the runs have different `observed_data`. Data inside a `Potential` cannot be checked.
    """
    if not isinstance(compare_dict, Mapping) or hasattr(compare_dict, "groups"):
        raise TypeError(
            "`compare` takes a dict of runs by name, such as {'linear': idata, 'cubic': other}, "
            f"not {type(compare_dict).__name__}."
        )
    if len(names := list(compare_dict)) < 2:
        raise ValueError("`compare` needs at least two models. For one, use `evidence`.")
    log_odds = _log_odds(prior_odds, names)
    if reference is not None and reference not in names:
        raise ValueError(f"`reference` must be one of the models {names}, not {reference!r}.")
    judged = {name: evidence_of(name, run) for name, run in compare_dict.items()}
    evidences = {name: found for name, (found, _) in judged.items()}
    unmatched, odd = _unmatched(evidences), _improper_odd_ones(evidences)
    for name, (_, doubts) in judged.items():
        for message in doubts.values():
            warn(f"Model {name!r}: {message}")
    log_z, se = np.array([(x.log_evidence, x.se) for x in evidences.values()]).T
    scores = np.full(len(names), np.nan) if odd else log_z + log_odds
    order = np.argsort(-scores, kind="stable")
    base = order[0] if reference is None else names.index(reference)
    priors = [x._prior.flat for x in evidences.values()]
    factors = np.where([x == priors[base] for x in priors], log_z - log_z[base], np.nan)
    dse = np.where(np.arange(len(names)) == base, 0.0, np.hypot(se, se[base])) + 0 * factors
    with np.errstate(over="ignore"):
        natural = np.exp(factors)
    columns = {
        "rank": scores if odd else np.argsort(order),
        "log_evidence": log_z,
        "se": se,
        "log_bayes_factor": factors,
        "dse": dse,
        "bayes_factor": natural,
        "weight": special.softmax(scores),
        "warning": [bool(judged[name][1] or odd) or name in unmatched for name in names],
    }
    table = pd.DataFrame(columns, names).iloc[order]
    errors = dict.fromkeys(["log_evidence", "se"], table["se"])
    errors |= dict.fromkeys(["log_bayes_factor", "dse"], table["dse"])
    errors["bayes_factor"] = table["bayes_factor"] * table["dse"]
    return Table.of(table, errors | {"weight": _WEIGHT_ERROR})
