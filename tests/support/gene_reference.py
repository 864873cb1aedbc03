"""The tests of genes for unrelated people and normal traits, in plain float64 from their definitions."""

import numpy as np
from scipy import integrate, stats


def mixture_tail(statistic, weights):
    """Imhof's integral for Σ weights × χ²(1)."""
    statistic, weights = statistic / weights.max(), weights / weights.max()

    def integrand(u, part):
        return part(np.arctan(weights * u).sum() / 2) / (u * np.prod((1 + (weights * u) ** 2) ** 0.25))

    def near(u):
        return integrand(u, lambda angle: np.sin(angle - statistic * u / 2))

    total = integrate.quad(near, 0, 1, epsabs=1e-13, limit=500)[0]
    for sign, part, weight in ((1, np.sin, "cos"), (-1, np.cos, "sin")):
        far = integrate.quad(
            integrand, 1, np.inf, (part,), weight=weight, wvar=statistic / 2, epsabs=1e-12, full_output=1
        )
        total += sign * far[0]
    return 0.5 + total / np.pi


def skat_weights(covariance, rho):
    root = np.linalg.cholesky((1 - rho) * np.eye(len(covariance)) + rho)
    return np.linalg.eigvalsh(root.T @ covariance @ root).clip(0)


def cauchy(p, weights=None):
    p = np.asarray(p)
    return max(stats.cauchy.sf(np.average(stats.cauchy.isf(np.minimum(p, 0.999)), weights=weights)), p.min())


def residuals(values, covariates):
    return values - covariates @ np.linalg.lstsq(covariates, values)[0]


def gene_p_values(counts, weights, traits, covariates):
    """Burden, SKAT and ACAT-V for `counts` (variants, samples) and `traits` (samples, traits)."""
    genotypes, y = residuals(counts.T * weights, covariates), residuals(traits, covariates)
    y, df = y @ np.linalg.inv(np.linalg.cholesky(y.T @ y / (len(y) - covariates.shape[1]))).T, traits.shape[1]
    scores, covariance = genotypes.T @ y, genotypes.T @ genotypes
    squares = np.sum(scores**2, axis=1)
    return {
        "burden": stats.chi2.sf(np.sum(scores.sum(axis=0) ** 2) / covariance.sum(), df),
        "skat": mixture_tail(squares.sum(), skat_weights(covariance, 0).repeat(df)),
        "acatv": cauchy(stats.chi2.sf(squares / covariance.diagonal(), df), covariance.diagonal()),
    }
