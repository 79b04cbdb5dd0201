"""Every distribution of PyMC's integrates to one, is named as not doing so, or is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from catalogue import CATALOGUE, COV, POINT_MASSES, RING, prior_only
from helpers import LIMIT, assert_evidence, assert_mean, run, values
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_restore as pmr
from pymc_restore._compat import LKJ_IS_NORMALISED, PYMC_MAJOR
from pymc_restore.model.atoms import refuse_point_masses
from pymc_restore.model.checks import (
    NORMALISED,
    is_known_normalised,
    kind_of,
    unnormalised_variables,
)
from pymc_restore.model.mapping import InBulk
from pymc_restore.model.support import read_layout

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pymc", "ignore::FutureWarning")

NAMED = {"CAR", "ICAR", "Flat", "HalfFlat", "LKJCholeskyCov, signed"}
NAMED |= {name for name in CATALOGUE if "LKJ" in name and not LKJ_IS_NORMALISED}
REFUSED = {"Wishart"} if PYMC_MAJOR == 5 else set()


def integral(model, n=6000):
    """Integrate PyMC's own density by adaptive importance sampling, and give the error too."""
    point = model.initial_point(0)
    layout, rng = read_layout(model, point), np.random.default_rng(0)
    (logp,) = rewrite_graph([model.logp()], (), in2out(local_check_parameter_to_ninf_switch))
    logp = InBulk(model.value_vars, [logp])
    mean, cov = layout.flatten(point)[layout.order], 2 * np.eye(layout.size)
    for size in (n // 6, n // 6, n // 3, n):
        proposal = stats.multivariate_t(mean, cov, df=3)
        states = proposal.rvs(size, rng).reshape(size, -1)
        flat = layout.to_flat(states)
        cells = flat[:, layout.order]
        inside = ((cells >= layout.lower) & (cells <= layout.upper)).all(axis=1)
        found, kept = np.full(size, -np.inf), flat[inside]
        (found[inside],) = logp(len(kept), lambda i, x=kept: [*layout.to_point(x[i]).values()])
        weights = np.exp(np.where(found < np.inf, found, -np.inf) - proposal.logpdf(states))
        mean = np.average(states, axis=0, weights=weights)
        cov = np.cov(states.T, aweights=weights, ddof=0) + 0.02 * np.eye(layout.size)
    return weights.mean(), weights.std() / np.sqrt(n)


def test_the_catalogue_has_every_distribution():
    covered = {name for name, _ in (CATALOGUE | POINT_MASSES).values()}
    bases = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
    aliases = {"DensityDist", "Lognormal"}
    # A Simulator is refused as random, and PolyaGamma needs a package of its own.
    assert set(pm.distributions.__all__) - covered - bases - aliases == {"Simulator", "PolyaGamma"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - NAMED - REFUSED))
def test_a_prior_that_is_not_named_integrates_to_one(name):
    model = prior_only(*CATALOGUE[name])
    refuse_point_masses(model)
    assert not unnormalised_variables(model)
    found, error = integral(model)
    assert abs(found - 1) < LIMIT * error < 0.2


def test_a_family_is_trusted_only_if_the_test_above_integrates_it():
    tested = [prior_only(*CATALOGUE[name]) for name in CATALOGUE.keys() - NAMED - REFUSED]
    assert all(is_known_normalised(rv) for model in tested for rv in model.free_RVs)
    kinds = {kind_of(x) for model in tested for x in ancestors(model.free_RVs) if x.owner}
    # The first two have tests of whole runs. The others are refused or gone in one major version.
    assert NORMALISED - kinds <= {
        "PartialObservedRV",
        "DiscreteMarkovChainRV",
        "WishartRV",
        "LogitNormalRV",
        "PyMCBetaRV",
    }


def with_no_data(names, how):
    """Return a model of priors alone. Each is plain, or else cut to about a half of its mass."""
    with pm.Model() as model:
        for name in names:
            family, arguments = getattr(pm, CATALOGUE[name][0]), CATALOGUE[name][1]
            middle = how != "plain" and np.median(
                pm.draw(family.dist(**arguments), 9, 0, mode="FAST_COMPILE")
            )
            if how == "ordered":
                first = middle + np.array([0, 0.01])
                family(
                    name,
                    **arguments,
                    shape=2,
                    transform=pm.distributions.transforms.ordered,
                    initval=first,
                )
            elif how == "truncated":
                pm.Truncated(name, family.dist(**arguments), lower=middle)
            elif how == "constrained":
                pm.Potential(
                    f"cut {name}", pt.switch(family(name, **arguments) >= middle, 0, -np.inf)
                )
            else:
                family(name, **arguments)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("how", ["plain", "ordered", "truncated", "constrained"])
def test_with_no_data_the_default_evidence_is_one(how):
    found = pmr.evidence(run(with_no_data(["Gamma", "SkewStudentT", "Beta"], how)))
    assert abs(found.log_evidence) < LIMIT * found.se < 0.1


def test_integers_that_truncation_has_made_real_are_refused():
    with pytest.raises(pmr.RestoreError, match=r"(?s)point masses.*Truncated integers"):
        pmr.RestoreStep(model=with_no_data(["Geometric"], "truncated"))
    refuse_point_masses(with_no_data(["Poisson", "Gamma"], "truncated"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_partly_observed_vector_needs_no_integral():
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), COV, observed=np.array([0.7, np.nan]))
    assert_evidence(run(model), stats.norm.logpdf(0.7, 0, np.sqrt(COV[0, 0])))


@pytest.mark.parametrize("name", sorted(NAMED))
def test_a_missing_constant_is_named(name):
    assert unnormalised_variables(prior_only(*CATALOGUE[name])) == ["x"]


@pytest.mark.parametrize("name", POINT_MASSES)
def test_a_point_mass_is_refused(name):
    with pytest.raises(pmr.RestoreError, match=r"(?s)\['x'\] have point masses.*pm\.Bernoulli"):
        pmr.RestoreStep(model=prior_only(*POINT_MASSES[name]))


def test_a_variable_on_a_surface_is_refused():
    cases = [("Dirichlet", dict(a=np.ones(3), default_transform=None))]
    for case in cases + [CATALOGUE[name] for name in REFUSED]:
        with pytest.raises(pmr.RestoreError, match="'x' has no transform"):
            pmr.RestoreStep(model=prior_only(*case))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_point_masses_are_fine_in_data_and_parameters_but_not_imputed():
    with pm.Model() as model:
        clipped = pm.math.clip(pm.Normal("a"), 0, 1)
        level = pm.Normal("level", clipped + pm.Poisson("k", 2))
        pm.HurdleGamma("y", 0.5, 2, pm.math.exp(level), observed=[0, 1.5])
        refuse_point_masses(model)
        pm.Censored("z", pm.Normal.dist(level), 0, None, observed=np.array([0, 1, np.nan]))
    with pytest.raises(pmr.RestoreError, match="z_unobserved"):
        refuse_point_masses(model)


@pytest.mark.slow
def test_the_remedy_for_a_point_mass_is_right():
    with pm.Model() as model:
        on = pm.Bernoulli("on", 0.5)
        pm.Normal("y", on * pm.Normal("slab", 0, 3), 1, observed=2.0)
    idata = run(model)
    spike, slab = stats.norm(0, [1, np.sqrt(10)]).pdf(2) / 2
    assert_mean(values(idata, "on"), slab / (spike + slab))
    assert_evidence(idata, np.log(spike + slab))


def test_observed_variables_with_a_missing_constant_are_named():
    with pm.Model() as model:
        level = pm.Normal("level")
        pm.CAR("field", level * np.ones(3), RING, 0.5, 1.0, observed=[0.1, 0.4, -0.2])
        pm.Normal("scaled", level, observed=[0.3, 0.1], total_size=50)
        pm.Normal("fine", level, observed=0.2)
    assert unnormalised_variables(model) == ["field", "scaled"]
