"""The Restore sampler for PyMC: mode weights, the evidence, and regenerative error bars."""

from pymc_restore._version import __version__
from pymc_restore.diagnostics.estimates import ess, evidence, mcse, summary
from pymc_restore.diagnostics.path import path_average, path_quantiles
from pymc_restore.diagnostics.problems import diagnose
from pymc_restore.errors import RestoreError, RestoreWarning
from pymc_restore.output.weighted import to_inference_data
from pymc_restore.sampling import sample
from pymc_restore.step import RestoreStep

__all__ = [
    "RestoreError",
    "RestoreStep",
    "RestoreWarning",
    "__version__",
    "diagnose",
    "ess",
    "evidence",
    "mcse",
    "path_average",
    "path_quantiles",
    "sample",
    "summary",
    "to_inference_data",
]
