"""A diagnosis gives each cause once, with advice that suits the model, and prints well."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import ignoring_problems, run, with_stats

import pymc_restore as pmr
from pymc_restore.causes import Symptoms, find_causes
from pymc_restore.display import with_error
from pymc_restore.flags import Flag, Traits
from pymc_restore.model.traits import model_traits

OF_COVERAGE = Flag.WEAK_REGENERATION, Flag.UNSETTLED, Flag.FUNNEL, Flag.MU_MISSES_MODE


def subsets(items):
    return [some for n in range(len(items) + 1) for some in itertools.combinations(items, n)]


def test_advice_speaks_only_of_what_the_model_has():
    symptoms = ("divergences", "few_tours", "heavy_tail", "disagreement")
    for flags, signs in itertools.product(subsets(OF_COVERAGE), subsets(symptoms)):
        seen = Symptoms(**{name: name for name in signs})
        causes = find_causes(sum(flags), Traits(), seen)
        text = " ".join(cause.text for cause in causes)
        assert not any(word in text for word in ("centred", "improper", "holding_rate"))
        # Divergences and a short run are the only pair that share no cause.
        separate = not flags and signs == ("divergences", "few_tours")
        assert len(causes) == bool(flags or signs) + separate
    traits = Traits(centred=("theta",), improper=("level",))
    assert "parametrisation of theta" in find_causes(Flag.FUNNEL, traits)[0].text
    assert "proper prior for level" in find_causes(Flag.UNSETTLED, traits)[0].text
    assert "unset" in find_causes(Flag.WEAK_REGENERATION | Flag.BY_HAND, traits)[0].text
    assert not find_causes(Flag.BY_HAND, traits)


def test_centred_and_improper_variables_are_recognised():
    with pm.Model() as model:
        level, spread = pm.Flat("level"), pm.HalfNormal("spread")
        start, ring = pm.Normal.dist(0, 1), np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
        shifted = pm.Normal("shifted", level + spread, 1, shape=3)
        pm.Normal("y", level + spread * pm.Normal("z", shape=3), spread, observed=np.zeros(3))
        pm.Normal("on_data", 0, pm.Data("known", 2.0))
        pm.StudentT("tails", nu=spread)
        pm.GaussianRandomWalk("drifting", mu=level, init_dist=start, steps=3)
        pm.AR("fading", [spread], sigma=1, init_dist=start, steps=3)
        pm.ZeroSumNormal("balanced", shape=3)
        centred = [
            pm.Normal("normal", level, spread, shape=3),
            pm.Normal("by_precision", tau=pm.math.exp(shifted)),
            pm.StudentT("student", 4, sigma=spread),
            pm.Laplace("lasso", 0, spread),
            pm.HalfCauchy("local", spread),
            pm.MvNormal("joint", np.zeros(2), cov=spread * np.eye(2)),
            pm.GaussianRandomWalk("walk", sigma=spread, init_dist=start, steps=3),
            pm.AR("series", [0.5], sigma=spread, init_dist=start, steps=3),
            pm.ZeroSumNormal("contrasts", spread, shape=3),
            pm.CAR("field", np.zeros(3), ring, alpha=0.5, tau=spread),
        ]
    assert model_traits(model) == Traits(tuple(x.name for x in centred), ("level",))


def test_a_centred_variable_of_the_dims_module_is_recognised():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"group": range(3)}) as model:
        spread = dims.HalfNormal("spread")
        dims.Normal("shifted", spread, dims="group")
        dims.Normal("scaled", 0, spread, dims="group")
    assert model_traits(model).centred == ("scaled",)


def counted(idata, **totals):
    """Let some counts rise evenly to their totals over the chains."""
    chains, draws = idata["sample_stats"]["restore_tour"].shape
    rising = np.arange(1, draws + 1) / draws / chains
    return with_stats(idata, **{name: np.ceil(n * rising) for name, n in totals.items()})


def test_a_few_failures_are_a_note_and_many_a_problem(bimodal_draws):
    few = pmr.diagnose(counted(bimodal_draws, nans=28, calls=19_720))
    assert few.ok
    assert set(few.verdicts.values()) == {"ok"}
    assert "28 of 19,720" in few.notes[0]
    assert "fix" not in str(few)
    many = pmr.diagnose(counted(bimodal_draws, nans=400, calls=19_720))
    assert set(many.verdicts.values()) == {"doubtful"}
    assert "fix the likelihood" in many.problems[0]


def test_the_variable_at_which_the_density_fails_is_named():
    with pm.Model() as model:
        pm.Normal("fine")
        pm.Potential("root", 0.5 * pm.math.log(pm.HalfNormal("rate") - 0.4))
    with ignoring_problems():
        (problem,) = pmr.diagnose(run(model)).problems
    assert "values of rate that fail" in problem


def test_divergences_are_located_and_advised_on_by_the_model(bimodal_draws):
    low = bimodal_draws["posterior"]["x"].values[..., 1] < -3.3
    stats = dict(divergences=low.cumsum(axis=1), local_moves=1000)
    (problem,) = pmr.diagnose(with_stats(bimodal_draws, **stats)).problems
    assert "x[1] is low" in problem
    assert "centred" not in problem
    (problem,) = pmr.diagnose(with_stats(bimodal_draws, centred_x=1, **stats)).problems
    assert "non-centred parametrisation of x" in problem
    anywhere = counted(bimodal_draws, divergences=400, local_moves=4000)
    assert "where" not in pmr.diagnose(anywhere).problems[0]


def test_a_long_tour_is_one_problem_and_is_located():
    states = np.random.default_rng(0).normal(size=(4, 1000, 2))
    lengths, tours = np.ones((4, 1000)), np.tile(np.arange(1000), (4, 1))
    states[0, 500], lengths[0, 500] = (0.1, 9.0), 3000
    idata = pmr.to_inference_data(states, lengths, tours=tours, log_c=0.0)
    (problem,) = pmr.diagnose(idata).problems
    assert "too few tours" in problem and "heavy-tailed" in problem
    assert "start_points" not in problem  # a converted path had no search
    (problem,) = pmr.diagnose(with_stats(idata, ess=100)).problems
    assert "`start_points` near x[1] = 9," in problem
    assert "nan" not in problem


def test_each_verdict_can_differ(bimodal_draws):
    def verdicts(**stats):
        return list(pmr.diagnose(with_stats(bimodal_draws, **stats)).verdicts.values())

    assert verdicts() == ["ok", "ok", "ok"]
    assert verdicts(flags=Flag.WEAK_REGENERATION, modes=1) == ["ok", "doubtful", "doubtful"]
    assert verdicts(flags=Flag.WEAK_REGENERATION) == ["doubtful"] * 3
    assert verdicts(flags=Flag.FUNNEL, modes=1) == ["doubtful", "ok", "doubtful"]
    assert verdicts(flags=Flag.SEARCH_UNFINISHED, modes=1) == ["doubtful"] * 3
    assert verdicts(flags=Flag.COMPOUND) == ["unknown"] * 3
    assert verdicts(unnormalised_x=1) == ["ok", "ok", "not normalised"]
    assert str(pmr.diagnose(bimodal_draws)).split()[:2] == ["Draws:", "ok"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-42122.64951, 0.00443, "-42122.6495 +- 0.0044"),
        (-7.94321, 0.52, "-7.94 +- 0.52"),
        (1234.5, 99.7, "1234 +- 100"),
        (-1e-7, 0.0996, "0.00 +- 0.10"),
        (3.14159e-12, 2.2e-14, "3.142e-12 +- 2.2e-14"),
        (-203.26214, np.inf, "-203.262 +- inf"),
    ],
)
def test_numbers_stop_at_the_second_digit_of_their_error(value, error, text):
    assert with_error(value, error) == text


def test_tables_print_few_digits_and_keep_all(bimodal_draws, bimodal_step):
    table = pmr.modes(bimodal_draws)
    value = table.loc[0, "log_evidence"]
    for text in (repr(table), table._repr_html_(), repr(pickle.loads(pickle.dumps(table)))):
        assert f"{value:.3f}" in text
        assert f"{value:.5f}" not in text
    assert type(table / 1000) is pd.DataFrame
    assert "<code>local=</code>" in pmr.diagnose(with_stats(bimodal_draws, flags=1))._repr_html_()
    assert "<td" in bimodal_step.plan._repr_html_()
