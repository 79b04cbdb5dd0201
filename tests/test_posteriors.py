"""With no settings, hard posteriors come out right or are flagged."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_case, assert_evidence, assert_mean, draw, run, values
from posteriors import awkward, builders, large
from posteriors.simulated import BlackBox
from scipy import special, stats

import pymc_restore as pmr

CASES = builders()
# benchmarks/known.py runs every case.
QUICK = """aliased_period paper_cauchy banana spike_on_slab ill_scaled wall ring unknown_total
latent_labels funnel cauchy_tails"""
SLOW = "modes_10d variable_selection hierarchy_200d vague_prior many_modes small_mode"


@pytest.mark.parametrize(
    "name", [*QUICK.split(), *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW.split())]
)
def test_default_run_is_right(name):
    case = CASES[name]()
    assert_case(case, run(case.model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [large.signed_glmm, lambda: large.shells(d=20), large.local_level],
    ids=["signed_glmm", "shells", "local_level"],
)
def test_mass_that_lies_far_from_any_peak(build):
    case = build()
    assert_case(case, run(case.model))


@pytest.mark.slow
def test_a_hierarchy_with_a_funnel_regenerates_almost_perfectly():
    rng = np.random.default_rng(1)
    noise = rng.uniform(1, 3, 200)
    y = rng.normal(rng.normal(1, 1, 200), noise)
    model = awkward.hierarchy(y, noise, np.linspace(0.01, 3, 900)).model
    assert pmr.RestoreStep(model=model).plan.time_per_effective_draw < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_terms_that_cancel_far_out_make_no_false_mode(seed):
    """At a concentration of e^40, rounding puts this density thousands above its true peak."""
    y, logs = np.array([3, 45, 20, 8, 31, 49, 12, 27]), np.linspace(-8, 12, 2001)
    with pm.Model() as model:
        half = pm.HalfCauchy("half", 1)
        pm.BetaBinomial("y", half, half, n=50, observed=y)
    halves = np.exp(logs)
    terms = stats.betabinom.logpmf(y[:, None], 50, halves, halves).sum(axis=0)
    truth = np.log(np.trapezoid(np.exp(terms + logs) * stats.halfcauchy.pdf(halves), logs))
    assert_evidence(run(model, rng=seed, start_points=[{"half": np.exp(40 + seed)}]), truth)


@pytest.mark.parametrize("on_the_log", [False, True])
def test_a_vague_concentration_makes_no_false_mode_however_it_is_written(on_the_log):
    y, logs = np.array([3, 45, 20, 8, 31, 49, 12, 27]), np.linspace(-8, 12, 401)
    with pm.Model() as model:
        a = (
            pm.Normal("a", 0, 50, shape=2).exp()
            if on_the_log
            else pm.LogNormal("a", 0, 50, shape=2)
        )
        pm.BetaBinomial("y", a[0], a[1], n=50, observed=y)
    grid = np.array(np.meshgrid(logs, logs))
    terms = stats.betabinom.logpmf(y[:, None, None], 50, *np.exp(grid)).sum(axis=0)
    truth = np.log(np.exp(terms + stats.norm.logpdf(grid, 0, 50).sum(axis=0)).sum() * 0.05**2)
    assert_evidence(run(model), truth)


def test_a_truncation_under_a_huge_scale_makes_no_false_mode():
    y, logs = stats.beta.rvs(1, 1.3, size=2000, random_state=0), np.linspace(-5, 8, 13_001)
    with pm.Model() as model:
        whole = pm.Laplace.dist(0, pm.Normal("log_scale", 0, 10).exp())
        pm.Truncated("y", whole, lower=0, upper=1, observed=y)
    rates = np.exp(-logs)
    terms = y.size * np.log(-rates / np.expm1(-rates)) - rates * y.sum()
    truth = np.log(np.trapezoid(np.exp(terms) * stats.norm.pdf(logs, 0, 10), logs))
    assert_evidence(run(model, start_points=[{"log_scale": 36.0}]), truth)


def test_a_truncation_whose_mass_underflows_makes_no_false_mode():
    """With the mean 744 scales below the bound, that mass has one binary digit."""
    y, means = stats.halfnorm.rvs(size=1000, random_state=0), np.linspace(-3, 3, 3001)
    with pm.Model() as model:
        pm.Truncated("y", pm.Logistic.dist(pm.Normal("mu", 0, 1000), 0.55), lower=0, observed=y)
    terms = stats.logistic.logpdf(y[:, None], means, 0.55) - stats.logistic.logsf(0, means, 0.55)
    truth = special.logsumexp(terms.sum(axis=0) + stats.norm.logpdf(means, 0, 1000), b=0.002)
    assert_evidence(run(model, start_points=[{"mu": -744.1 * 0.55}]), truth)


def test_a_truncation_has_no_mass_where_its_scale_has_underflowed():
    y, logs = stats.lognorm.rvs(0.8, size=200, random_state=0), np.linspace(-2, 2, 2001)
    with pm.Model() as model:
        whole = pm.LogNormal.dist(0, pm.Normal("log_scale", 0, 300).exp())
        pm.Truncated("y", whole, upper=30, observed=y)
    family = stats.lognorm(np.exp(logs))
    terms = (family.logpdf(y[:, None]) - family.logcdf(30)).sum(axis=0)
    truth = special.logsumexp(terms + stats.norm.logpdf(logs, 0, 300), b=0.002)
    assert_evidence(run(model), truth)


def test_a_square_that_overflows_under_a_root_makes_no_false_mode():
    y, logs = stats.jf_skew_t.rvs(3, 2, size=200, random_state=0), np.linspace(-2, 2, 2001)
    with pm.Model() as model:
        pm.SkewStudentT("y", a=3, b=2, sigma=pm.Normal("log_scale", 0, 30).exp(), observed=y)
    terms = stats.jf_skew_t.logpdf(y[:, None], 3, 2, scale=np.exp(logs)).sum(axis=0)
    truth = special.logsumexp(terms + stats.norm.logpdf(logs, 0, 30), b=0.002)
    assert_evidence(run(model, start_points=[{"log_scale": -400.0}]), truth)


def test_mass_where_the_terms_cancel_is_reported():
    """Normal data leave a third of this posterior beyond 1e12, where PyMC's density is noise."""
    with pm.Model() as model:
        pm.StudentT(
            "y", pm.LogNormal("nu", 0, 50), observed=stats.norm.rvs(size=50, random_state=0)
        )
    with pytest.warns(pmr.RestoreWarning, match="density fails"):
        assert not pmr.diagnose(pmr.sample(model=model, random_seed=1, progressbar=False)).ok


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mode_of_a_scale_far_beyond_its_usual_range_is_found(sign):
    logs = np.linspace(0, 50, 50_001)
    with pm.Model() as model:
        log = sign * pm.math.log(pm.LogNormal("s", 10 * sign, 10))
        pm.Normal("y", (log - 25) ** 2 / 25, 0.2, observed=9)
    density = stats.norm.pdf(logs, 10, 10) * stats.norm.pdf(9, (logs - 25) ** 2 / 25, 0.2)
    far = sign * np.log(values(run(model), "s")) > 25
    assert_mean(1.0 * far, density[logs > 25].sum() / density.sum())


def test_large_ordered_values_are_not_taken_for_logs():
    """The density falls as the first goes from 15 to 30, and rises again to its mode at 50."""
    y = np.random.default_rng(0).normal(np.repeat([50, 85], [90, 10]), 2)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 50, 50, shape=2, transform=ordered, initval=[0, 1.0])
        pm.NormalMixture("y", [0.5, 0.5], mu, 2, observed=y)
    parts = (
        stats.multivariate_normal(0 * x + 50, 4 * np.eye(x.size) + 2500).logpdf(x)
        for x in (y[:90], y[90:])
    )
    assert_evidence(run(model), sum(parts) - 99 * np.log(2))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-15, 1e20, 1e35])
def test_modes_are_found_in_any_units(unit):
    with pm.Model() as model:
        size = pm.Data("size", unit)
        a, b = pm.Normal("a", 0.3 * size, 2 * size), pm.LogNormal("b", pm.math.log(size))
        pm.Normal(
            "y", pm.math.stack([(a / size) ** 2, pm.math.log(b / size)]), 0.2, observed=[4, 1]
        )
    grid = np.arange(-5, 5, 0.001)
    roots = 0.001 * stats.norm.pdf(grid, 0.3, 2) @ stats.norm.pdf(4, grid**2, 0.2)
    assert_evidence(run(model), np.log(roots * stats.norm.pdf(1, 0, np.hypot(1, 0.2))))


def test_a_scale_that_is_truly_that_large_is_sampled():
    with pm.Model() as model:
        pm.Normal("y", pm.math.log(pm.LogNormal("mass", 20, 10)), 1, observed=40)
    idata = run(model)
    assert_mean(np.log(values(idata, "mass")), (40 + 20 / 100) / 1.01)
    assert_evidence(idata, stats.norm.logpdf(40, 20, np.sqrt(101)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "size, sds, weights", [(15, [0.05, 1], [1, 1]), (5, [0.01, 0.2, 4], [3, 3, 4])]
)
def test_a_peak_on_plateaus_is_weighed(size, sds, weights, seed):
    case = awkward.spherical_modes(np.zeros((len(sds), size)), sds, weights, prior_sd=10)
    plan = pmr.RestoreStep(model=case.model, rng=seed).plan
    assert plan.time_per_effective_draw < 2  # mu fits: local moves alone get there only by luck
    assert_case(case, run(case.model, plan=plan))


@pytest.mark.parametrize("seed", [14, 15])
def test_a_mixture_is_not_trusted_before_it_is_fitted_to_tours(seed):
    """These seeds begin with a peak and a wide component, which miss the scale between them."""
    case = awkward.spherical_modes(np.zeros((3, 5)), [0.01, 0.2, 4], [3, 3, 4], prior_sd=10)
    plan = pmr.RestoreStep(model=case.model, rng=seed).plan
    assert len(plan.history) > 1
    assert_case(case, run(case.model, plan=plan))


@pytest.fixture(scope="module")
def bent_means():
    """Two means that enter through parabolas, and so have two peaks each, beside a hierarchy."""
    rng, slopes = np.random.default_rng(3), np.array([0.5, 0.3])
    y, effects = rng.normal([9, 4], 0.3, (15, 2)), rng.normal(0, 1.2, 20)
    with pm.Model() as model:
        a = pm.Normal("a", 1, 3, shape=2)
        pm.Normal("y", a**2 + slopes * a, pm.HalfNormal("sigma"), observed=y)
        pm.Normal("g", pm.Normal("u", 0, pm.HalfNormal("tau"), shape=20), observed=effects)
    # The likelihood is even about each vertex, so the odds are the prior's at the two roots.
    gap = np.sqrt(y.mean(axis=0) + slopes**2 / 4)
    low, high = (stats.norm.pdf(side * gap - slopes / 2, 1, 3) for side in (-1, 1))
    return model, high / (low + high)


@pytest.mark.parametrize("seed", [1, 2])
def test_latents_with_several_peaks_are_searched_and_not_whitened(bent_means, seed):
    model, chances = bent_means
    plan = pmr.RestoreStep(model=model, rng=seed).plan
    assert plan.whitened == ("u",)
    positive = values(run(model, plan=plan), "a") > 0
    for j, chance in enumerate(chances):
        assert_mean(positive[..., j], chance)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_mixture_with_normal_priors_on_its_means_keeps_every_labelling(seed):
    case = CASES["label_switching"]()
    assert_case(case, run(case.model, rng=seed))


def test_a_black_box_takes_few_calls():
    case, before = CASES["flip_flop"](), BlackBox.calls
    idata = draw(case.model, chains=4)
    assert BlackBox.calls - before < 25_000
    assert_case(case, idata)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("centred", [True, False])
def test_a_funnel_is_right_however_it_is_written(centred, seed):
    case = CASES["centred_funnel"](centred)
    assert_case(case, run(case.model, 10_000, rng=seed))


def test_the_table_of_modes(bimodal_step):
    modes = bimodal_step.plan.modes
    np.testing.assert_allclose(modes["mass"], [0.7, 0.3], atol=4 * np.sqrt(0.21 / 4000))
    np.testing.assert_allclose(modes[["x[0]", "x[1]"]], [[3, 3], [-3, -3]], atol=0.02)


def test_integers_of_every_kind_have_evidence_zero():
    with pm.Model() as model:
        flag = pm.Bernoulli("flag", 0.3, shape=2)
        pm.Categorical("label", [0.1, 0.6, 0.3])
        pm.DiscreteUniform("wide", -500, 2000)
        count = pm.Poisson("count", 1.5)
        pm.Geometric("wait", 0.01)
        pm.Normal("x", count + flag[0], 1)
    idata = run(model)
    truths = {"label": 1.2, "wide": 750, "count": 1.5, "wait": 100, "x": 1.8}
    for name, truth in truths.items():
        assert_mean(values(idata, name), truth)
    assert_evidence(idata, 0)


def test_an_index_outside_its_support_is_no_error():
    with pm.Model() as model:
        k = pm.Truncated("k", pm.Poisson.dist(1.0), upper=2)
        pm.Normal("x", pm.math.constant([0.0, 1.0, 5.0])[k], 1)
    idata = run(model)
    assert_mean(values(idata, "x"), (1 + 5 * 0.5) / 2.5)
    assert_evidence(idata, 0)
