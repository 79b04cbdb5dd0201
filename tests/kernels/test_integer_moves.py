"""Integers updated in groups, and together with their reals."""

import copy

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_case, run
from posteriors import frontier
from scipy import special, stats

from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import WALK, LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.model.terms import Groups, find_groups, split
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.mu.triangular.sparse import fit_component
from pymc_restore.planning.plans import build_target

SIZE, N = 12, 3000


def exact_draws(rng, n):
    """States (keep, a, total, effect) of the model below."""
    a = rng.normal(size=n)
    keep = rng.random((n, SIZE)) < special.expit(a)[:, None]
    total = rng.normal(keep[:, :2].sum(axis=1), 0.5)
    return np.column_stack([keep, a, total, rng.normal(keep, 1 - 0.3 * keep)])


@pytest.fixture(scope="module")
def target():
    with pm.Model() as model:
        keep = pm.Bernoulli("keep", logit_p=pm.Normal("a"), shape=SIZE)
        pm.Normal("total", keep[:2].sum(), 0.5)
        pm.Normal("effect", keep, 1 - 0.3 * keep)
    return Target(model)


def with_groups(target, groups):
    changed, old = copy.copy(target), target.terms.groups
    reach = [old.terms[a:b] for a, b in zip(old.starts, old.starts[1:])]
    # The second integer is in no group. Its terms are its own two, and the one that it shares.
    reach[1] = np.union1d(reach[2] - 1, np.setdiff1d(reach[0], reach[2] - 2))
    changed.terms = target.terms._replace(groups=Groups.of(groups, reach))
    return changed


def mixture_for(target, linked):
    """Two components that differ from the target, with or without reals that follow the tables."""
    states = exact_draws(np.random.default_rng(0), 6000)
    states[:, SIZE:] += 0.5 if linked else 0.15  # links bring a fit closer
    halves = states[states[:, SIZE] < 0.5], states[states[:, SIZE] > -0.2]
    parts = [fit_component(Sample(x, np.full(len(x), 1 / len(x))), target.layout) for x in halves]
    if not linked:
        parts = [gaussian(c.loc, c.scale, None, c.tables) for c in parts]
    mixture = Mixture.of(parts, np.array([0.4, 0.6]), target.layout)
    assert mixture.follows_tables == linked
    return mixture


def smallest_p_value(target, mixture, kernel, beta, moved_at):
    """Move draws of the density at `beta` by a kernel for `moved_at`, and compare with others."""
    rng = np.random.default_rng(1)
    pool = exact_draws(rng, 150_000)
    logp = target.evaluate(pool)
    weights = special.softmax((1 - beta) * (mixture.logpdf(pool) - logp))
    rows, others = rng.choice(len(pool), (2, N), p=weights)
    walk = Moves(mixture, kernel, spacing=12, beta=moved_at)
    ends = move_states(Workers(target), walk, pool[rows], logp[rows], rng).states[:, 0]
    assert (ends[:, :SIZE] != pool[rows, :SIZE]).mean() > 0.15

    def features(x):
        keep = x[:, :SIZE]
        misfits = x[:, SIZE + 1] - keep[:, :2].sum(axis=1), x[:, SIZE + 2 :] - keep
        agreement = (keep.mean(axis=1) - 0.5) * x[:, SIZE]
        return keep.sum(axis=1), agreement, misfits[0] ** 2, (misfits[1] ** 2 * keep).sum(axis=1)

    pairs = zip(features(ends), features(pool[others]))
    return min(stats.ttest_ind(one, other).pvalue for one, other in pairs)


def test_integers_that_share_a_term_are_kept_apart(target):
    assert target.terms.groups.members.tolist() == [0, *range(2, SIZE)]
    assert target.terms.sweep_calls == 6


@pytest.mark.parametrize("beta", [1.0, 0.6])
@pytest.mark.parametrize("moves", ["groups", "groups that share a term", "joint"])
def test_moves_keep_their_density_and_no_other(target, moves, beta):
    groups = {"groups": [[0, *range(2, SIZE)]], "joint": []}.get(moves, [range(SIZE)])
    target, mixture = with_groups(target, groups), mixture_for(target, linked=moves == "joint")
    kernel = LocalKernel(WALK, step=0.3)
    assert smallest_p_value(target, mixture, kernel, beta, beta) > 1e-3
    assert smallest_p_value(target, mixture, kernel, beta, 1.6 - beta) < 1e-4


def test_terms_add_up_to_what_the_integers_change():
    s, x = pt.lvector("s"), pt.dscalar("x")
    total = x**2 + x * ((s[1:] * s[:-1]).sum() - (s**2).sum() / 3) - pt.exp(s.sum()) / x
    parts = list(split(total, {s}))
    point = {s: np.array([1, -2, 0, 3]), x: 0.7}
    found = [part.eval(point, mode="FAST_COMPILE", on_unused_input="ignore") for part in parts]
    assert sorted(part.size for part in found) == [1, 3, 4]
    expected = total.eval(point, mode="FAST_COMPILE") - 0.7**2
    assert np.concatenate(found, axis=None).sum() == pytest.approx(expected)


def test_a_chain_takes_two_groups_and_a_shared_term_none():
    chain = find_groups((np.array([j, j + 1]) for j in range(30)), 31)
    assert chain.members.tolist() == [*range(0, 30, 2), *range(1, 30, 2)]
    assert find_groups((np.array([j, 100]) for j in range(100)), 101) is None


@pytest.mark.slow
def test_hundreds_of_presences():
    case = frontier.occupancy(sites=300, seed=3)
    assert_case(case, run(case.model))


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_moves_of_a_vector_keep_its_total_and_its_distribution(beta):
    with pm.Model() as model:
        pm.Multinomial("counts", 4, [0.1, 0.2, 0.3, 0.4])
    own, rng = Target(model), np.random.default_rng(0)
    tables = [np.array([0.1, 0.1, 0.2, 0.3, 0.3])] * own.layout.n_tables
    mu = Mixture.single(
        gaussian(np.array([2.0, 1, 1, 0]), np.full(4, 1.5), None, tables), own.layout
    )
    cells = np.array([x for x in np.ndindex(5, 5, 5, 5) if sum(x) == 4], float)
    chances = special.softmax(beta * own.evaluate(cells) + (1 - beta) * mu.logpdf(cells))
    starts = cells[np.zeros(20_000, int)]

    def p_value(moved_at):
        moves = Moves(mu, LocalKernel(WALK, step=1e-9), spacing=150, beta=moved_at)
        ends = move_states(Workers(own), moves, starts, own.evaluate(starts), rng).states[:, 0]
        counts = (np.rint(ends)[:, None] == cells).all(axis=2).sum(axis=0)
        return stats.chisquare(counts, len(starts) * chances).pvalue

    assert p_value(beta) > 1e-3
    assert p_value(0.8) < 1e-6


def test_integers_in_a_mixtures_rows_move_in_groups():
    """The check of the mixture's two weights is no check of its thirty rows."""
    with pm.Model() as model:
        rate = 1 + 5 * pm.Bernoulli("on", 0.5, shape=30)
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=np.arange(30) % 7)
    assert build_target(model, None, False, frozenset()).terms.sweep_calls < 10
