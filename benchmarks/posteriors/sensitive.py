"""Models with a prior's `width` as data. Each returns the model, a function from a width to the
log evidence and a posterior mean by quadrature, and the name of that mean's variable."""

import numpy as np
import pymc as pm
from scipy import special, stats

WIDTHS = [0.01, 0.1, 1 / 3, 1, 3, 10, 100]


def _quadrature(log_joint, values, cells):
    return special.logsumexp(log_joint, b=cells), np.average(
        values, weights=cells * np.exp(log_joint - log_joint.max())
    )


def normal_mean():
    y, grid = np.random.default_rng(0).normal(0.4, 1, 20), np.linspace(-3, 3, 6001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, pm.Data("width", 1.0)), observed=pm.Data("y_data", y))
    fit = stats.norm.logpdf(y, grid[:, None]).sum(axis=1)
    return model, lambda w: _quadrature(fit + stats.norm.logpdf(grid, 0, w), grid, 1e-3), "mu"


def t_test():
    y = np.random.default_rng(1).normal(0.5, 1, 30)
    with pm.Model() as model:
        effect, sd = pm.Cauchy("effect", 0, 0.707 * pm.Data("width", 1.0)), pm.LogNormal("sd")
        pm.Normal("y", effect * sd, sd, observed=y)
    grid, sds = np.linspace(-2, 3, 10_001), np.exp(np.arange(-1.5, 1.5, 0.02))
    squares = ((y[:, None] / sds) ** 2).sum(0) + grid[:, None] * (
        30 * grid[:, None] - 2 * y.sum() / sds
    )
    logs = -squares / 2 - 30 * np.log(np.sqrt(2 * np.pi) * sds) + stats.norm.logpdf(np.log(sds))
    fit = special.logsumexp(logs, axis=1) + np.log(0.02)

    def truth(width):
        return _quadrature(fit + stats.cauchy.logpdf(grid, 0, 0.707 * width), grid, 5e-4)

    return model, truth, "effect"


def spread_of_groups():
    y = np.random.default_rng(2).normal(0, np.hypot(0.5, 0.3), 12)
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", pm.Data("width", 1.0))
        pm.Normal("y", spread * pm.Normal("z", shape=12), 0.3, observed=y)
    grid = np.arange(0.00025, 6, 5e-4)
    fit = stats.norm.logpdf(y, 0, np.hypot(grid, 0.3)[:, None]).sum(axis=1)
    return (
        model,
        lambda w: _quadrature(fit + stats.halfnorm.logpdf(grid, 0, w), grid, 5e-4),
        "spread",
    )


MODELS = {x.__name__: x for x in (normal_mean, t_test, spread_of_groups)}
