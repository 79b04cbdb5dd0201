"""What a fit costs after the data have changed: in time, and in the calls of a warm start.

python benchmarks/second_fits.py
"""

import numpy as np
import nutpie
import pymc as pm
from harness import quiet, record, timed

import pymc_restore as pmr

DATA_SETS, SEEDS, CHANGED = 30, range(5), 0.02


def regression_data(seed, n=100):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    return {"x": x, "y": rng.normal(x @ [1, 0.5, 0])}


def regression(data):
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Data("x", data["x"]) @ pm.Normal("b", shape=3)
        pm.Normal("seen", mean, pm.HalfNormal("sigma"), observed=pm.Data("y", data["y"]))
    return model


def hierarchy_data(seed):
    group, effects = np.arange(1000) % 50, np.random.default_rng(0).normal(1, 0.5, 50)
    return {"group": group, "y": np.random.default_rng(seed).poisson(np.exp(effects[group]))}


def hierarchy(data):
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("sd"), shape=50)
        pm.Poisson("seen", pm.math.exp(effects[data["group"]]), observed=data["y"])
    return model


def decay_data(seed):
    t = np.linspace(0, 5, 100)
    return {"t": t, "y": np.random.default_rng(seed).normal(3 * np.exp(-0.8 * t) + 1, 0.3)}


def black_box(data):
    def log_like(p):
        height, rate, floor, sd = p
        residuals = (data["y"] - height * np.exp(-rate * data["t"]) - floor) / sd
        return -0.5 * residuals @ residuals - residuals.size * np.log(sd)

    with pm.Model() as model:
        pm.Potential("likelihood", pmr.black_box(log_like, pm.LogNormal("p", shape=4)))
    return model


def warm_start(build, data_of):
    """Return the median calls of tuning, after some of the rows have been drawn again."""
    old, other, calls = data_of(0), data_of(1), []
    n = int(CHANGED * len(old["y"]))
    new = {name: np.concatenate([other[name][:n], x[n:]]) for name, x in old.items()}
    for seed in SEEDS:
        earlier = pmr.RestoreStep(model=build(old), rng=seed).plan
        steps = (pmr.RestoreStep(model=build(new), rng=seed, warm_start=x) for x in (None, earlier))
        calls.append([step.plan.tuning_calls for step in steps])
    (cold, warm), shares = np.median(calls, axis=0), np.divide(*np.transpose(calls)[::-1])
    return dict(cold_calls=cold, warm_calls=warm, share=np.median(shares), worst_share=shares.max())


def many_data_sets():
    """Return the median time of a fit of each sampler, which take turns."""
    model, times = regression(regression_data(0)), []
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)

    def ours(data):
        pm.set_data(data, model=model)
        pmr.sample(model=model, progressbar=False)

    def theirs(data):
        nutpie.sample(compiled.with_data(**data), chains=4, progress_bar=False)

    for data in map(regression_data, range(1 + DATA_SETS)):
        times.append([timed(lambda f=f, data=data: f(data))[1] for f in (ours, theirs)])
    return dict(zip(("seconds", "peer_seconds"), np.median(times[1:], axis=0)))


if __name__ == "__main__":
    quiet()
    for case in (regression, regression_data), (hierarchy, hierarchy_data), (black_box, decay_data):
        record("second_fits", case[0].__name__, warm_start(*case))
    record("second_fits", "many_data_sets", many_data_sets())
