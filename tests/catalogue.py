"""A small latent variable "x" from each of PyMC's distributions, and ways to combine them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

COV = np.array([[1.5, 0.4], [0.4, 0.8]])
RING = np.roll(np.eye(3), 1, axis=1) + np.roll(np.eye(3), -1, axis=1)


def normal(*args, **kwargs):
    return pm.Normal.dist(*args, **kwargs)


def pair():
    return pm.MvNormal.dist(np.zeros(2), COV)


# The arguments of each distribution, after the name.
REALS = {
    "AsymmetricLaplace": dict(kappa=2.0, mu=1.0, b=1.5),
    "Beta": dict(alpha=0.7, beta=2.0),
    "Cauchy": dict(alpha=1.0, beta=2.0),
    "ChiSquared": dict(nu=3.0),
    "ExGaussian": dict(mu=1.0, sigma=0.5, nu=2.0),
    "Exponential": dict(lam=3.0),
    "Gamma": dict(alpha=2.5, beta=3.0),
    "Gumbel": dict(mu=1.0, beta=2.0),
    "HalfCauchy": dict(beta=2.0),
    "HalfNormal": dict(sigma=3.0),
    "HalfStudentT": dict(nu=4.0, sigma=2.0),
    "Interpolated": dict(x_points=np.arange(4.0), pdf_points=np.array([1.0, 3, 2, 1])),
    "InverseGamma": dict(alpha=3.0, beta=2.0),
    "Kumaraswamy": dict(a=2.0, b=3.0),
    "Laplace": dict(mu=1.0, b=2.0),
    "LogNormal": dict(mu=1.0, sigma=0.5),
    "Logistic": dict(mu=1.0, s=2.0),
    "LogitNormal": dict(mu=0.5, sigma=1.5),
    "Moyal": dict(mu=1.0, sigma=2.0),
    "Normal": dict(mu=1.0, sigma=4.0),
    "NormalMixture": dict(w=[0.3, 0.7], mu=[-1.0, 2.0], sigma=[1.0, 2.0]),
    "Pareto": dict(alpha=3.0, m=2.0),
    "Rice": dict(nu=2.0, sigma=1.5),
    "SkewNormal": dict(mu=1.0, sigma=2.0, alpha=3.0),
    "SkewStudentT": dict(a=2.0, b=4.0, mu=1.0, sigma=2.0),
    "StudentT": dict(nu=4.0, mu=1.0, sigma=2.0),
    "Triangular": dict(lower=-1.0, c=0.0, upper=3.0),
    "TruncatedNormal": dict(mu=1.0, sigma=2.0, lower=0.0, upper=4.0),
    "Uniform": dict(lower=-1.0, upper=3.0),
    "VonMises": dict(mu=1.0, kappa=2.0),
    "Wald": dict(mu=2.0, lam=3.0, alpha=0.5),
    "Weibull": dict(alpha=2.0, beta=3.0),
}
OTHERS = {
    "Bernoulli": dict(p=0.3),
    "BetaBinomial": dict(n=6, alpha=2.0, beta=3.0),
    "Binomial": dict(n=6, p=0.3),
    "Categorical": dict(p=[0.2, 0.3, 0.5]),
    "DiracDelta": dict(c=2),
    "DirichletMultinomial": dict(n=3, a=[1.0, 2.0]),
    "DiscreteUniform": dict(lower=-1, upper=4),
    "DiscreteWeibull": dict(q=0.7, beta=1.5),
    "Geometric": dict(p=0.4),
    "HurdleNegativeBinomial": dict(psi=0.6, mu=2.0, alpha=3.0),
    "HurdlePoisson": dict(psi=0.6, mu=2.0),
    "HyperGeometric": dict(N=12, k=5, n=4),
    "Multinomial": dict(n=3, p=[0.4, 0.6]),
    "NegativeBinomial": dict(mu=2.0, alpha=3.0),
    "OrderedLogistic": dict(eta=0.3, cutpoints=np.array([-1.0, 1.0])),
    "OrderedMultinomial": dict(eta=0.3, cutpoints=np.array([0.5]), n=3),
    "OrderedProbit": dict(eta=0.3, cutpoints=np.array([-1.0, 1.0]), sigma=2.0),
    "Poisson": dict(mu=2.0),
    "ZeroInflatedBinomial": dict(psi=0.6, n=6, p=0.3),
    "ZeroInflatedNegativeBinomial": dict(psi=0.6, mu=2.0, alpha=3.0),
    "ZeroInflatedPoisson": dict(psi=0.6, mu=2.0),
    "AR": dict(rho=[0.5, 0.2], sigma=2.0, init_dist=normal(0, 2, shape=2), steps=1),
    "CAR": dict(mu=np.zeros(3), W=RING, alpha=0.5, tau=2.0),
    "Dirichlet": dict(a=[1.0, 2.0, 3.0]),
    "EulerMaruyama": dict(
        dt=0.5, sde_fn=lambda x, a: (-a * x, 2.0), sde_pars=(0.3,), init_dist=normal(), steps=2
    ),
    "Flat": {},
    "GARCH11": dict(omega=0.5, alpha_1=0.2, beta_1=0.3, initial_vol=2.0, steps=2),
    "GaussianRandomWalk": dict(mu=0.2, sigma=2.0, init_dist=normal(), steps=2),
    "HalfFlat": {},
    "ICAR": dict(W=RING.astype(int), zero_sum_stdev=0.5),
    "KroneckerNormal": dict(mu=np.zeros(4), covs=[COV, COV], sigma=0.5),
    "LKJCholeskyCov": dict(n=3, eta=2.0, sd_dist=pm.LogNormal.dist(0, 0.5, shape=3)),
    "LKJCorr": dict(n=3, eta=2.0),
    "MatrixNormal": dict(mu=np.zeros((2, 2)), rowcov=COV, colcov=2 * COV),
    "Mixture": dict(w=[0.4, 0.6], comp_dists=[pm.Gamma.dist(2, 1), pm.Exponential.dist(3)]),
    "MvGaussianRandomWalk": dict(mu=np.zeros(2), cov=COV, init_dist=pair(), steps=1),
    "MvNormal": dict(mu=np.ones(2), tau=COV),
    "MvStudentT": dict(nu=5.0, mu=np.ones(2), scale=COV),
    "MvStudentTRandomWalk": dict(nu=8.0, mu=np.zeros(2), scale=COV, init_dist=pair(), steps=1),
    "RandomWalk": dict(init_dist=normal(), innovation_dist=pm.Laplace.dist(0, 2), steps=2),
    "StickBreakingWeights": dict(alpha=2.0, K=2),
    "Truncated": dict(dist=pm.Gamma.dist(2, 1), lower=1.0, upper=4.0),
    "Wishart": dict(nu=5, V=COV),
    "WishartBartlett": dict(S=COV, nu=5),
    "ZeroSumNormal": dict(sigma=2.0, n_zerosum_axes=2, shape=(2, 3)),
}
VARIANTS = {
    "LKJCorr of 2": ("LKJCorr", dict(n=2, eta=1.0)),
    "LKJCorr of 4": ("LKJCorr", dict(n=4, eta=3.0)),
    "LKJCholeskyCov, uniform": ("LKJCholeskyCov", dict(n=2, eta=1.0, sd_dist=pm.HalfNormal.dist())),
    "LKJCholeskyCov, signed": ("LKJCholeskyCov", dict(n=2, eta=2.0, sd_dist=normal(0.5, 1))),
    "uncensored": ("Censored", dict(dist=normal(), lower=None, upper=np.inf)),
    "censored counts": ("Censored", dict(dist=pm.Poisson.dist(3), lower=1, upper=4)),
    "truncated counts": ("Truncated", dict(dist=pm.Poisson.dist(3), lower=1, upper=4)),
    "shifted": ("CustomDist", dict(dist=lambda size: 1 + 2 * pt.exp(normal(size=size)))),
    "folded": ("CustomDist", dict(dist=lambda size: abs(normal(1, size=size)))),
    "mixed intervals": (
        "Mixture",
        dict(w=[0.4, 0.6], comp_dists=[pm.Uniform.dist(0, 1), pm.Uniform.dist(0.5, 3)]),
    ),
    "mixed circles": ("Mixture", dict(w=[0.4, 0.6], comp_dists=pm.VonMises.dist([0, 2], 2))),
    "mixed simplices": (
        "Mixture",
        dict(w=[0.4, 0.6], comp_dists=pm.Dirichlet.dist([[1.0, 2, 3], [3.0, 2, 2]])),
    ),
}
POINT_MASSES = {
    "Censored": ("Censored", dict(dist=normal(), lower=None, upper=1.0)),
    "HurdleGamma": ("HurdleGamma", dict(psi=0.5, alpha=2.0, beta=1.0)),
    "HurdleLogNormal": ("HurdleLogNormal", dict(psi=0.5, mu=0.0, sigma=1.0)),
    "fixed real": ("DiracDelta", dict(c=1.5)),
    "spike": ("Mixture", dict(w=[0.5, 0.5], comp_dists=[pm.DiracDelta.dist(1.0), normal()])),
    "censored part": (
        "Mixture",
        dict(w=[0.5, 0.5], comp_dists=[pm.Censored.dist(normal(), 0, None), normal()]),
    ),
    "fixed start": ("GaussianRandomWalk", dict(init_dist=pm.DiracDelta.dist(0.0), steps=2)),
    "clipped": ("CustomDist", dict(dist=lambda size: pt.clip(normal(size=size), -1, 1))),
    "rounded": ("CustomDist", dict(dist=lambda size: pt.round(normal(size=size)))),
    "scaled counts": ("CustomDist", dict(dist=lambda size: 0.5 + pm.Poisson.dist(3, size=size))),
}
CATALOGUE = {name: (name, arguments) for name, arguments in (REALS | OTHERS).items()} | VARIANTS


def prior_only(name, arguments):
    with pm.Model() as model:
        getattr(pm, name)("x", **arguments)
    return model
