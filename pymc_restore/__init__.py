"""The Restore sampler for PyMC: mode weights, the evidence, and regenerative error bars."""

from pymc_restore._version import __version__
from pymc_restore.errors import RestoreError, RestoreWarning
from pymc_restore.model.python.black_box import black_box
from pymc_restore.model.python.functions import model_from_functions
from pymc_restore.output.weighted import to_inference_data
from pymc_restore.paper.diffusion import MinimalRegeneration, sample_diffusion
from pymc_restore.paper.exact import sample_exact
from pymc_restore.paper.finite import FiniteProcess
from pymc_restore.paper.jumps import sample_jump
from pymc_restore.paper.pdmp import sample_pdmp
from pymc_restore.planning.plans import load_plan
from pymc_restore.prior_sensitivity import sensitivity
from pymc_restore.results.comparison import compare
from pymc_restore.results.comparison_plot import plot_compare
from pymc_restore.results.estimates import ess, mcse, summary
from pymc_restore.results.modes import modes
from pymc_restore.results.modes_plot import plot_modes
from pymc_restore.results.path import path_average, path_quantiles
from pymc_restore.results.plots import (
    plot_density,
    plot_ess,
    plot_evidence,
    plot_path,
    plot_tours,
)
from pymc_restore.results.relabel import relabel
from pymc_restore.results.sensitivity_plot import plot_sensitivity
from pymc_restore.sampling import sample
from pymc_restore.second_opinion import diagnose, evidence
from pymc_restore.step import RestoreStep

__all__ = [
    "FiniteProcess",
    "MinimalRegeneration",
    "RestoreError",
    "RestoreStep",
    "RestoreWarning",
    "__version__",
    "black_box",
    "compare",
    "diagnose",
    "ess",
    "evidence",
    "load_plan",
    "mcse",
    "model_from_functions",
    "modes",
    "path_average",
    "path_quantiles",
    "plot_compare",
    "plot_density",
    "plot_ess",
    "plot_evidence",
    "plot_modes",
    "plot_path",
    "plot_sensitivity",
    "plot_tours",
    "relabel",
    "sample",
    "sample_diffusion",
    "sample_exact",
    "sample_jump",
    "sample_pdmp",
    "sensitivity",
    "summary",
    "to_inference_data",
]
