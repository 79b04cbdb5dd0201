"""What a posterior with a known answer consists of."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm


@dataclass
class Quantity:
    of: Callable  # posterior group -> array (chain, draw)
    mean: float
    sd: float
    error: float = 0.0  # standard error of `mean` itself


@dataclass
class Case:
    model: pm.Model
    quantities: dict[str, Quantity]
    log_evidence: float | None = None
    evidence_error: float = 0.0  # standard error of `log_evidence` itself


def element(name, *index):
    return lambda posterior: np.asarray(posterior[name])[(slice(None), slice(None), *index)]


def event(of, probability):
    sd = np.sqrt(probability * (1 - probability))
    return Quantity(lambda posterior: of(posterior).astype(float), probability, sd)


def from_weights(of, values, weights):
    weights = weights / weights.sum()
    mean = weights @ values
    return Quantity(of, mean, np.sqrt(weights @ (values - mean) ** 2))
