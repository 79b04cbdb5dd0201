"""A run is of the model as it stands now, or is refused."""

import uuid

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, assert_refused, draw, run, values
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from scipy import stats

import pymc_restore as pmr

Y = np.array([1.2, 0.4, 2.1, 1.7])


def evidence_of(y, noise=1.0):
    return stats.multivariate_normal(cov=noise**2 * np.eye(4) + 9).logpdf(y)


def test_every_run_sees_what_a_custom_density_reads_now():
    closure = {"noise": 1.0}

    def logp(value, mu):
        return pm.logp(pm.Normal.dist(mu, closure["noise"]), value)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu", 0, 3), logp=logp, observed=Y)
        step = pmr.RestoreStep()
    closure["noise"] = 5.0
    assert_evidence(run(model), evidence_of(Y, 5.0))
    assert_evidence(draw(model, step), evidence_of(Y, 5.0))


def test_a_local_step_from_before_the_likelihood_is_refused():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3)
        step = pmr.RestoreStep(local=pm.Metropolis([mu]), holding_rate=2)
        pm.Normal("y", mu, 1, observed=Y)
    with pytest.raises(pmr.RestoreError, match="gained a term"):
        draw(model, step)


def test_a_step_that_was_built_in_a_nested_model():
    with pm.Model() as model:
        with pm.Model("part"):
            mu, step = pm.Normal("mu", 0, 3), pmr.RestoreStep()
        pm.Normal("y", mu, 1, observed=Y)
    assert_evidence(draw(model, step), evidence_of(Y))


def test_a_saved_plan_is_refused_for_data_that_change_only_what_it_never_saw(tmp_path):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("y", x**2, 0.2, observed=9.0)
        pm.Potential("cut", pt.switch(x > pm.Data("low", -1.0), 0.1, -np.inf))
    pmr.RestoreStep(model=model).plan.save(tmp_path / "plan")
    pm.set_data({"low": -10.0}, model=model)
    with pytest.raises(ValueError, match=r"other data.*warm_start"):
        run(model, plan=pmr.load_plan(tmp_path / "plan"))
    assert_mean(values(run(model, warm_start=pmr.load_plan(tmp_path / "plan")), "x") < 0, 0.5)


def test_a_resumed_run_does_not_mix_old_and_new_derived_values(tmp_path):
    def model_of(factor):
        def log_likelihood(x):
            return -0.5 * x[0] ** 2, {"twice": factor * x[0]}

        return pmr.model_from_functions(log_likelihood, lambda u: 10 * u - 5, ["a"])

    run(model_of(3.0), 100, chains=2, cores=1, checkpoint=tmp_path / "run.npz")
    assert_refused(tmp_path / "run.npz", model_of(2.0), "derived values have changed", cores=1)


def test_a_nan_in_new_data_does_not_become_a_number():
    """PyMC stores it as a masked array, and NumPy's log of that holds 1.0."""
    with pm.Model() as model:
        dose = pm.Data("dose", [1.0, 2.0, 3.0, 4.0])
        pm.Normal("y", pm.Normal("slope") * pt.log(dose), observed=Y)
    pm.set_data({"dose": np.array([1.0, np.nan, 3.0, 4.0])}, model=model)
    with pytest.raises(pmr.RestoreError, match="NaN in dose"):
        run(model)


def test_reading_the_plan_does_not_tune_and_the_next_run_does():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 3), observed=pm.Data("seen", Y))
        step = pmr.RestoreStep()
    before = step.plan
    pm.set_data({"seen": Y + 1}, model=model)
    assert step.plan is before
    assert_evidence(draw(model, step), evidence_of(Y + 1))


class Edits(RuleBasedStateMachine):
    """A normal mean, whose data, shape, terms and closure change under a step and its files."""

    def __init__(self, folder):
        super().__init__()
        self.noise, self.y, self.further, self.made_for = 1.0, Y, [], {}
        self.plan, self.checkpoint = (folder / uuid.uuid4().hex for _ in range(2))

        def logp(value, mu):
            return pm.logp(pm.Normal.dist(mu, self.noise), value)

        with pm.Model() as self.model:
            seen = pm.Data("seen", Y)
            pm.CustomDist("y", pm.Normal("mu", 0, 3), logp=logp, observed=seen, shape=seen.shape)
            self.step = pmr.RestoreStep()

    def content(self):
        return self.noise, tuple(self.y), tuple(self.further)

    def check(self, idata):
        y = np.append(self.y, self.further)
        variances = np.repeat([self.noise**2, 1.0], [len(self.y), len(self.further)])
        assert_evidence(idata, stats.multivariate_normal(cov=np.diag(variances) + 9).logpdf(y))
        assert_mean(values(idata, "mu"), (y / variances).sum() / (1 / 9 + (1 / variances).sum()))

    def check_or_refuse(self, path, sample):
        if self.made_for.setdefault(path, self.content()) == self.content():
            self.check(sample())
        else:
            with pytest.raises(pmr.RestoreError, match=r"(other|different) (data|model)"):
                sample()

    @rule(length=st.integers(2, 4), shift=st.sampled_from([0.0, 1.0]))
    def set_data(self, length, shift):
        self.y = Y[:length] + shift
        pm.set_data({"seen": self.y}, model=self.model)

    @rule(noise=st.sampled_from([1.0, 2.5]))
    def change_the_closure(self, noise):
        self.noise = noise

    @precondition(lambda self: not self.further)
    @rule()
    def add_a_term(self):
        self.further.append(-1.0)
        with self.model:
            pm.Normal("further", self.model["mu"], observed=-1.0)

    @rule()
    def reuse_the_step(self):
        self.check(draw(self.model, self.step))

    @rule()
    def use_a_saved_plan(self):
        if not self.plan.exists():
            pmr.RestoreStep(model=self.model).plan.save(self.plan)
        self.check_or_refuse(self.plan, lambda: run(self.model, plan=pmr.load_plan(self.plan)))

    @rule()
    def use_a_checkpoint(self):
        self.check_or_refuse(self.checkpoint, lambda: run(self.model, checkpoint=self.checkpoint))


@pytest.mark.slow
def test_after_any_edits_a_run_is_right_or_refused(tmp_path):
    few = settings(max_examples=5, stateful_step_count=14)
    run_state_machine_as_test(lambda: Edits(tmp_path), settings=few)
