"""With any one shortcut broken, the audit catches it, and the answer is still right."""

import numpy as np
import pymc as pm
import pytest
from helpers import (
    assert_case,
    assert_evidence,
    assert_mean,
    assert_normal_mean,
    assert_refused,
    draw,
    ignoring_problems,
    run,
    values,
)
from posteriors import awkward, traps
from scipy import stats

import pymc_restore as pmr
from pymc_restore.budget import constants
from pymc_restore.flags import SHORTCUTS
from pymc_restore.jit import private, vector_math
from pymc_restore.model import latent_labels, summed
from pymc_restore.model.code import graph, native
from pymc_restore.model.target import Target
from pymc_restore.mu.conditional.whitening import Whitening


def dropped(idata):
    notes = " ".join(pmr.diagnose(idata).notes)
    return [name for name, words in SHORTCUTS.items() if words in notes]


def test_sound_shortcuts_stay(conjugate):
    assert dropped(run(conjugate)) == []


@pytest.mark.slow
def test_labels_that_should_not_have_been_summed(monkeypatch):
    monkeypatch.setattr(latent_labels, "_keeps_rows", lambda *_: True)
    case = traps.linked_labels()
    with ignoring_problems():  # a rare labelling can give a long tour
        idata = run(case.model)
    assert dropped(idata) == ["labels"]
    assert_case(case, idata)


@pytest.mark.slow
def test_a_sum_that_removes_mass(monkeypatch, tmp_path):
    monkeypatch.setattr(summed, "checked_by_row", lambda term: term)
    case, path = traps.invalid_labels(), tmp_path / "run.npz"
    run(case.model, 200, checkpoint=path)
    idata = run(case.model, checkpoint=path)
    assert dropped(idata) == ["labels"]
    assert_case(case, idata)


def code_of_another_model():
    with pm.Model() as model:
        data = pm.Data("data", np.zeros(4))
        pm.Normal("y", pm.Normal("mu", 3, 0.5), 1, observed=data, shape=data.shape)
    return Target(model)._value.native


@pytest.fixture
def stale_cache(monkeypatch):
    """The graph cache answers with the code of a model that has another prior."""
    other = code_of_another_model()
    monkeypatch.setattr(graph, "remembered", lambda *_: other)


@pytest.mark.parametrize("door", [run, draw])
def test_a_cache_that_gives_another_graph(conjugate, stale_cache, door):
    idata = door(conjugate)
    assert dropped(idata) == ["code"]
    assert_normal_mean(idata)


def test_a_checkpoint_is_kept_if_its_shortcut_fails_later(conjugate, tmp_path, monkeypatch):
    run(conjugate, 200, checkpoint=tmp_path / "run.npz")
    monkeypatch.setattr("pymc_restore.model.audit.Audit._wrong", lambda *_: True)
    assert_refused(tmp_path / "run.npz", conjugate, "changed the density")


def test_inlined_mathematics_that_is_wrong(monkeypatch):
    def sine_for_cosine(module, features):
        for function in module.functions:
            if function.is_declaration and function.name in ("llvm.cos.f64", "cos"):
                function.name = function.name.replace("cos", "sin")
        vector_math.inline_elementary_functions(module, features)

    monkeypatch.setattr(private, "inline_elementary_functions", sine_for_cosine)
    monkeypatch.setattr(native, "source_digest", lambda _: "broken on purpose")
    with pm.Model() as model:
        pm.Normal(
            "y", pm.math.cos(pm.Normal("x", 0, 0.5) * np.array([0.5, 1.25])), observed=[1.0, 2.0]
        )
    x = np.linspace(-4, 4, 4001)
    mass = stats.norm.pdf(x, 0, 0.5) * stats.norm.pdf(
        [1, 2], np.cos(np.outer(x, [0.5, 1.25]))
    ).prod(1)
    idata = run(model)
    assert dropped(idata) == ["code"]
    assert_mean(values(idata, "x"), 0)
    assert_evidence(idata, np.log(mass.sum() * 0.002))


def test_a_compiler_that_is_always_wrong(conjugate, monkeypatch):
    other = code_of_another_model()
    monkeypatch.setattr(graph, "compile_native", lambda *_: other)
    monkeypatch.setattr(graph, "remembered", lambda *arguments: arguments[-1]())
    idata = run(conjugate, cores=1)
    assert dropped(idata) == ["code", "numba"]
    assert_normal_mean(idata)


@pytest.mark.slow
@pytest.mark.parametrize("door", [run, draw])
def test_a_map_that_returns_other_states(monkeypatch, door):
    monkeypatch.setattr(constants, "GOOD_EFFICIENCY", np.inf)  # this model needs no map
    monkeypatch.setattr(constants, "LEAST_GAIN", -np.inf)
    right = Whitening.to_model
    monkeypatch.setattr(
        Whitening, "to_model", lambda self, x: right(self, x + self.layout.whitened)
    )
    case = awkward.hierarchy(np.linspace(-20, 20, 12), np.full(12, 2.0), np.geomspace(1, 200, 2000))
    idata = door(case.model)
    assert dropped(idata) == ["coordinates"]
    assert_case(case, idata)


def test_an_unstable_graph_is_no_reason_to_drop_anything():
    with pm.Model() as model:  # as written, log(1 - sigmoid(x)) is -inf here
        x = pm.Normal("x", 60)
        pm.Potential("tilt", pm.math.log(1 - pm.math.sigmoid(x)))
    idata = run(model)
    assert dropped(idata) == []
    assert_mean(values(idata, "x"), 59)
