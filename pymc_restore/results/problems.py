"""What can be trusted in a run, and why not."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_restore._compat import arviz_convergence
from pymc_restore.causes import (
    ASPECTS,
    BESIDE_OTHER_STEPS,
    CUT_SHORT,
    DRAWS,
    EVIDENCE,
    WEIGHTS,
    Cause,
    find_causes,
    listed,
)
from pymc_restore.display import html_list, html_rows
from pymc_restore.flags import SHORTCUTS, Flag, Normalisation
from pymc_restore.results.record import RELABELLED, Record
from pymc_restore.results.symptoms import (
    count_divergences,
    count_nans,
    run_symptoms,
    tour_figures,
)

OK, DOUBTFUL, UNKNOWN, UNNORMALISED = "ok", "doubtful", "unknown", "not normalised"
UNLISTED_MODES = (
    "Tuning could not list the modes, which, with their copies, are too many. "
    "The draws are not labelled. They still weigh the modes: for a region's mass, take the "
    "mean of a `pm.Deterministic` that is true in it."
)
_LARGEST_R_HAT, _SMALLEST_ESS = 1.01, 400  # the limits that ArviZ recommends
_WIDTH = 100


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a run.

    Attributes
    ----------
    verdicts : dict
        For "draws", "mode weights" and "evidence": "ok", "doubtful", or "unknown" if the run
        cannot tell. A sound estimate of the evidence may also be "not normalised".
    problems : list of str
        Each cause for doubt, with what to do about it.
    notes : list of str
        What is worth knowing, but casts no doubt on the sampling.
    tours : float
        Effective number of tours among the draws.
    pareto_k : float
        Tail index of the tour lengths. Above 0.5 their variance may be infinite. NaN if no tour
        is long enough to speak of a tail.
    longest_share : float
        The longest tour's share of the run.
    missed_mass, missed_mass_se : float
        The share of the posterior that another sampler's fit misses or misweighs, and its error.
    evidence : Evidence or None
        The model's evidence, from the run that checked that fit.
    """

    problems: list[str]
    tours: float
    pareto_k: float
    longest_share: float
    verdicts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    missed_mass: float = np.nan
    missed_mass_se: float = np.nan
    evidence: Any = None

    @property
    def ok(self) -> bool:
        """Whether no problem was found. No run can rule out a mode that it never saw."""
        return not self.problems

    def _closing(self) -> str:
        closing = "No problems found. " * self.ok
        if self.evidence:
            closing += f"The model has {self.evidence}."
        elif np.isfinite(self.tours):
            closing += f"{self.tours:,.0f} effective tours; "
            closing += f"the longest is {self.longest_share:.2%} of the run."
        return closing

    def _shown(self) -> dict[str, str]:
        shown = {name.capitalize(): text for name, text in self.verdicts.items()}
        if any(CUT_SHORT in problem for problem in self.problems):
            shown[WEIGHTS.capitalize()] += f": {CUT_SHORT.lower()}"
        return shown

    def __repr__(self) -> str:
        lines = [f"{name + ':':14}{text}" for name, text in self._shown().items()]
        for title, items in ("Problem: ", self.problems), ("Note: ", self.notes):
            lines += [
                textwrap.fill(title + item, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
                for item in items
            ]
        return "\n".join(filter(None, [*lines, self._closing()]))

    def _repr_html_(self) -> str:
        verdicts = html_rows(self._shown())
        lists = html_list("Problems", self.problems) + html_list("Notes", self.notes)
        return f"{verdicts}{lists}<p>{html.escape(self._closing())}</p>"


def causes_of(record: Record) -> list[Cause]:
    """Find every cause for doubt in a run."""
    if "exact" in record.stats:  # nothing was sampled
        return []
    # These mark the output of `pm.sample` and of `sample`, which alone take `start_points`.
    searched = "ess" in record.stats or "restore_kernel" in record.posterior.attrs
    causes = find_causes(record.flags, record.traits, run_symptoms(record), searched)
    return [Cause("other steps", BESIDE_OTHER_STEPS)] * bool(record.flags & Flag.COMPOUND) + causes


def unnormalised_advice(record: Record, names: Sequence[str], integrated: bool) -> str:
    """Explain that some densities do not integrate to one, after any prior was `integrated`."""
    advice = "Pass the model, as `evidence(idata, model=model)`, to divide by the prior's integral."
    if improper := [
        name for name in names if name in {*record.traits.improper, *record.normalisation.flat}
    ]:
        advice = (
            f"For a Bayes factor, use a proper prior for {listed(improper)}, or the same improper "
            "one in every model."
        )
    elif integrated:
        advice = "No finite integral of the prior corrects that, so add the constant yourself."
    elif record.stats["format"].max() < 2 or any(x not in record.posterior for x in names):
        advice = "For a prior with a finite integral, `evidence(idata, model=model)` corrects that."
    return (
        f"The density of {listed(names)} does not integrate to one in PyMC, which leaves the "
        f"draws as they are, but shifts the evidence. {advice}"
    )


def is_integrated(record: Record) -> bool:
    """Whether a run integrated any prior that needed it."""
    partial = Flag.COMPOUND | Flag.WEAK_REGENERATION | Flag.INTERRUPTED
    return record.stats["format"].min() >= 5 and not record.flags & partial


def unintegrated_advice(names: Sequence[str]) -> str:
    """Explain that the run on a prior alone failed or had a problem."""
    return (
        f"The integral of the prior of {listed(names)} is in doubt, and so is the evidence. "
        "Normalise that prior in the model, or sample it alone to see why."
    )


def _prior_notes(record: Record) -> list[str]:
    prior, notes = record.normalisation, []
    if prior.unnormalised:
        notes.append(unnormalised_advice(record, prior.unnormalised, is_integrated(record)))
    if prior.unintegrated:
        notes.append(unintegrated_advice(prior.unintegrated))
    if reading := potentials_reading(prior):
        notes.append(
            f"In the evidence, {reading}. To read that otherwise, name the prior's potentials in "
            "`evidence(idata, model=model, prior_potentials=[...])`."
        )
    if prior.icar:
        notes.append(
            f"PyMC's `ICAR` density leaves out -(N - 1) log sigma, so with an unknown sigma "
            f"{listed(prior.icar)} favours a larger one. That density was sampled. For the usual "
            "model, multiply an `ICAR` of sigma one by the scale."
        )
    return notes


def potentials_reading(prior: Normalisation) -> str:
    """Say how any constraints were read."""
    readings = (prior.constraint, "a part of the prior"), (prior.observation, "an observation")
    return ", and ".join(f"the Potential {listed(x)} counts as {kind}" for x, kind in readings if x)


def _notes(record: Record) -> list[str]:
    notes = []
    nans, matters = count_nans(record.stats)
    if nans and not (matters or record.flags & Flag.NAN_IN_SEARCH):
        notes.append(f"The log density {nans}, too seldom to affect the result.")
    divergences, matters = count_divergences(record.stats)
    if divergences and not (matters or record.flags & Flag.FUNNEL):
        notes.append(f"{divergences}, too few to point to a missed region.")
    notes += _prior_notes(record)
    if dropped := [SHORTCUTS.get(name, name) for name in record.traits.dropped]:
        notes.append(
            f"The run did without {' and without '.join(dropped)}, which gave another log density "
            "than PyMC's for this model. That cost time, and no accuracy."
        )
    return notes + [UNLISTED_MODES] * (record.listed_modes == 0)


def _mixes_locally(record: Record) -> str:
    """Quote ArviZ's checks if they pass. With one mode, that is enough for the draws."""
    if record.listed_modes != 1 or len(record.stats["tour"]) < 2 or not record.posterior:
        return ""
    r_hat, ess = arviz_convergence(record.posterior)
    passes = r_hat <= _LARGEST_R_HAT and ess >= _SMALLEST_ESS
    return f"The draws pass ArviZ's checks: R-hat {r_hat:.3f}, ESS {ess:,.0f} at worst." * passes


def diagnosis_of(record: Record, switching: bool = True) -> Diagnosis:
    """Judge a run of ours. `switching` says whether to note that its labels switch."""
    causes, notes, prior = causes_of(record), _notes(record), record.normalisation
    if switching and record.traits.exchanged and RELABELLED not in record.posterior.attrs:
        notes.append(
            f"The labels of {listed(record.traits.exchanged)} switch, as they should, so a summary "
            "averages over the components. `relabel(idata)` puts the draws in one labelling."
        )
    verdicts = dict.fromkeys(ASPECTS, DOUBTFUL if causes else OK)
    if record.flags & Flag.COMPOUND:
        verdicts = dict.fromkeys(ASPECTS, UNKNOWN) | {DRAWS: DOUBTFUL if causes[1:] else UNKNOWN}
    elif record.listed_modes == 1 and all(cause.within_modes for cause in causes):
        verdicts[WEIGHTS] = OK
    elif causes and all(cause.slow for cause in causes) and (passed := _mixes_locally(record)):
        verdicts[DRAWS] = OK
        notes.append(passed)
    if np.isnan(record.stats["log_c"]).any():
        verdicts[EVIDENCE] = UNKNOWN
    elif verdicts[EVIDENCE] == OK and (prior.unnormalised or prior.unintegrated):
        verdicts[EVIDENCE] = UNNORMALISED
    return Diagnosis([cause.text for cause in causes], *tour_figures(record.stats), verdicts, notes)
