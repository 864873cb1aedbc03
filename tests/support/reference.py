"""The published method (Wei 2025, chapters 3 and 4) in plain dense float64, for the product to be tested against.

It shares no code with the product and takes no short cut: Σ is np x np and every kernel is n x n. Genotypes have the
shape (variants, samples) with NaN where missing, and traits (samples, traits). Designs include the intercept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import expit

MAX_SHARE = 0.99


def frequencies(genotypes):
    return np.nanmean(genotypes, axis=-1, keepdims=True) / 2


def centred(genotypes):
    """Missing calls take the mean."""
    return np.nan_to_num(genotypes - 2 * frequencies(genotypes))


def standardised(genotypes):
    f = frequencies(genotypes)
    return centred(genotypes) / np.sqrt(2 * f * (1 - f))


def grm(autosomal):
    """Equation 3.26 over the variants with a minor allele frequency above 0.05."""
    alleles, total = np.nansum(autosomal, axis=1), 2 * np.isfinite(autosomal).sum(axis=1)
    z = standardised(autosomal[20 * np.minimum(alleles, total - alleles) > total])
    return z.T @ z / len(z)


def double_centred(matrix):
    projection = np.eye(len(matrix)) - 1 / len(matrix)
    return projection @ matrix @ projection


def symmetric_power(matrix, exponent):
    """Of the pseudo-inverse when the exponent is negative."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def _mixed(kinship, share):
    return share * kinship + (1 - share) * np.eye(len(kinship))


def fit_quantitative(y, design, kinship):
    """h², β and σ² by maximum likelihood."""

    def given(share):
        inverse = np.linalg.inv(_mixed(kinship, share))
        beta = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
        variance = (y - design @ beta) @ inverse @ (y - design @ beta) / len(y)
        return len(y) * np.log(variance) - np.linalg.slogdet(inverse)[1], beta, variance

    inside = optimize.minimize_scalar(lambda h: given(h)[0], bounds=(0, MAX_SHARE), options={"xatol": 1e-8}).x
    share = min((0, inside, MAX_SHARE), key=lambda h: given(h)[0])
    return share, *given(share)[1:]


def fit_binary(y, design, kinship):
    """ξ and β from CARAT's two estimating equations, and 1 in place of σ²."""

    def given(share):
        inverse, beta = np.linalg.inv(_mixed(kinship, share)), np.zeros(design.shape[1])
        for _ in range(1000):
            mean = expit(design @ beta)
            root = np.sqrt(mean * (1 - mean))
            residuals, scaled = (y - mean) / root, design * root[:, None]
            step = np.linalg.solve(scaled.T @ inverse @ scaled, scaled.T @ inverse @ residuals)
            if np.abs(step).max() < 1e-10:
                excess, weighted = kinship - np.eye(len(y)), inverse @ residuals
                return weighted @ excess @ weighted - np.sum(inverse * excess), beta
            beta = beta + step / 2
        raise ArithmeticError("The reference's binary fit did not converge.")

    low = 0.0
    if given(low)[0] > 0:
        for high in (0.3, 0.6, 0.8, 0.9, MAX_SHARE):
            if given(high)[0] < 0:
                low = optimize.brentq(lambda share: given(share)[0], low, high, xtol=1e-10)
                break
            low = high
    return low, given(low)[1], 1.0


@dataclass(frozen=True)
class NullModel:
    """`weights` is H' and `plain` is equation 4.17, both (samples, traits). `beta` is (traits, covariates)."""

    design: np.ndarray
    kinship: np.ndarray
    heritability: np.ndarray
    correlation: np.ndarray
    beta: np.ndarray
    beta_errors: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    plain: np.ndarray

    @cached_property
    def score_covariance(self):
        return self.weights.T @ self.kinship @ self.weights

    @cached_property
    def roots(self):
        return symmetric_power(self.kinship, 0.5), symmetric_power(self.kinship, -0.5)

    def genotype_variance(self, genotypes):
        """σ²_g: the residual mean square of each variant on the covariates."""
        g = centred(genotypes).T
        residuals = g - self.design @ np.linalg.lstsq(self.design, g)[0]
        return np.sum(residuals**2, axis=0) / (len(g) - self.design.shape[1])

    def statistic(self, genotypes):
        """T of equation 3.12."""
        scores = centred(genotypes) @ self.weights
        return np.sum(scores @ np.linalg.inv(self.score_covariance) * scores, axis=1) / self.genotype_variance(
            genotypes
        )

    def asymptotic(self, genotypes):
        return -stats.chi2.logsf(self.statistic(genotypes), len(self.beta)) / np.log(10)

    def effects(self, genotypes):
        """For one trait: the score over its variance, and that estimate's standard error."""
        information = self.genotype_variance(genotypes) * self.score_covariance.item()
        return centred(genotypes) @ self.weights[:, 0] / information, information**-0.5

    def jasper(self, genotypes):
        """-log10 p of equation 3.16 for each variant."""
        phenotype = self._phenotype_kernel(np.linalg.inv(self.score_covariance))
        return np.array([jasper(self.genotype_kernel(g[None]), phenotype) for g in centred(genotypes)])

    def set_test(self, genotypes, scale=None):
        """-log10 p for Va, Ve and their average. `scale` multiplies each variant, in place of 1 / √(2f(1 - f))."""
        weighted = standardised(genotypes) if scale is None else centred(genotypes) * scale[:, None]
        ratio = np.sqrt(np.diag(self.plain.T @ self.kinship @ self.plain) / np.diag(self.score_covariance))
        genetic, environmental = (
            np.outer(ratio, ratio) * part for part in trait_covariances(self.heritability, self.correlation)
        )
        kernel = self.genotype_kernel(weighted)
        choices = genetic, environmental, (genetic + environmental) / 2
        return np.array([jasper(kernel, self._phenotype_kernel(choice)) for choice in choices])

    def genotype_kernel(self, weighted):
        whitened = self.roots[1] @ weighted.T
        return whitened @ whitened.T

    def _phenotype_kernel(self, between_traits):
        factor = self.roots[0] @ self.weights
        return factor @ between_traits @ factor.T


def trait_covariances(heritability, correlation):
    """D^(1/2) C D^(1/2), and the same with I - D."""
    return [np.sqrt(np.outer(share, share)) * correlation for share in (heritability, 1 - heritability)]


def sigma(kinship, heritability, correlation):
    """Equation 3.4. Traits vary fastest, as in `traits.ravel()`."""
    genetic, environmental = trait_covariances(heritability, correlation)
    return np.kron(kinship, genetic) + np.kron(np.eye(len(kinship)), environmental)


def fit(traits, binary, design, kinship):
    """Section 3.1.2: each trait alone, then C, then β and σ² together."""
    n, p = traits.shape
    alone = [(fit_binary if b else fit_quantitative)(y, design, kinship) for y, b in zip(traits.T, binary, strict=True)]
    heritability, beta, variances = (np.array(values, float) for values in zip(*alone, strict=True))

    def residuals_and_roots():
        """Γ^(-1/2)(Y - μ) and J^(1/2)."""
        predictor = design @ beta.T
        mean = np.where(binary, expit(predictor), predictor)
        gamma = np.where(binary, mean * (1 - mean), variances)
        return (traits - mean) / np.sqrt(gamma), np.sqrt(np.where(binary, gamma, 1 / gamma))

    correlation = np.atleast_2d(np.corrcoef(residuals_and_roots()[0].T))
    cholesky = linalg.cho_factor(sigma(kinship, heritability, correlation))
    inverses = {a: np.linalg.inv(_mixed(kinship, heritability[a])) for a in range(p) if not binary[a]}
    for _ in range(500):
        residuals, roots = residuals_and_roots()
        scaled = roots.reshape(-1, 1) * np.kron(design, np.eye(p))
        solved = linalg.cho_solve(cholesky, np.column_stack([residuals.ravel(), scaled]), check_finite=False)
        covariance = np.linalg.inv(scaled.T @ solved[:, 1:])
        step = covariance @ scaled.T @ solved[:, 0]
        if np.abs(step).max() < 1e-9:
            plain, errors = solved[:, 0].reshape(n, p), np.sqrt(np.diag(covariance)).reshape(-1, p).T
            return NullModel(design, kinship, heritability, correlation, beta, errors, variances, roots * plain, plain)
        beta = beta + step.reshape(-1, p).T
        for a, inverse in inverses.items():
            error = traits[:, a] - design @ beta[a]
            variances[a] = error @ inverse @ error / n
    raise ArithmeticError("The reference's joint fit did not converge.")


def summaries(matrix):
    """T, T2, T3, S2, S3, U, R and Q of Kazi-Aoual, Hitier, Sabatier and Lebreton (1995)."""
    a, square = np.diag(matrix), matrix @ matrix
    traces = a.sum(), np.trace(square), np.sum(square * matrix)
    cubes = np.sum(matrix * matrix * matrix)
    return np.array([*traces, np.sum(a**2), np.sum(a**3), cubes, a @ np.diag(square), a @ matrix @ a])


def moments(first, second):
    """Mean, variance and skewness of tr(A P B P') over all permutations P, for double-centred A and B."""
    n, upper, lower = float(len(first)), summaries(first), summaries(second)
    (T, T2, T3, S2, S3, U, R, Q), (t, t2, t3, s2, s3, u, r, q) = upper, lower
    mean = T * t / (n - 1)
    variance = 2 * ((n - 1) * T2 - T**2) * ((n - 1) * t2 - t**2) / ((n - 1) ** 2 * (n + 1) * (n - 2)) + (
        (n * (n + 1) * S2 - (n - 1) * (T**2 + 2 * T2)) * (n * (n + 1) * s2 - (n - 1) * (t**2 + 2 * t2))
    ) / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
    third = (
        n**2 * (n + 1) * (n**2 + 15 * n - 4) * S3 * s3
        + 4 * (n**4 - 8 * n**3 + 19 * n**2 - 4 * n - 16) * U * u
        + 6 * (n**4 - 8 * n**3 + 21 * n**2 - 6 * n - 24) * Q * q
        + 12 * (n**4 - n**3 - 8 * n**2 + 36 * n - 48) * R * r
        + 3 * (n**4 - 4 * n**3 - 2 * n**2 + 9 * n - 12) * T * S2 * t * s2
        + T**3 * ((n**3 - 9 * n**2 + 23 * n - 14) * t**3 + 6 * (n - 4) * t * t2 + 8 * t3)
        + 6 * T * T2 * ((n - 4) * t**3 + (n**3 - 9 * n**2 + 24 * n - 14) * t * t2 + 4 * (n - 3) * t3)
        + 8 * T3 * (t**3 + 3 * (n - 3) * t * t2 + (n**3 - 9 * n**2 + 26 * n - 22) * t3)
        + _mirrored(upper, lower, n)
        + _mirrored(lower, upper, n)
    ) / np.prod(n - np.arange(6))
    return mean, variance, (third - 3 * mean * variance - mean**3) / variance**1.5


def _mirrored(upper, lower, n):
    (T, T2, T3, S2, _, U, R, Q), (t, _, _, s2, s3, u, r, q) = upper, lower
    return (
        24 * (n**2 - n - 4) * U * q
        + 12 * (n**3 - 2 * n**2 + 9 * n - 12) * T * S2 * r
        + 24 * (n**3 - 3 * n**2 - 2 * n + 8) * R * u
        + 24 * (n**3 - 2 * n**2 - 3 * n + 12) * R * q
        + 12 * (n**2 - n + 4) * T * S2 * u
        + 6 * (2 * n**3 - 7 * n**2 - 3 * n + 12) * T * S2 * q
        - 2 * n * (n - 1) * (n**2 - n + 4) * (2 * U + 3 * Q) * s3
        - 3 * n * (n - 1) ** 2 * (n + 4) * (T * S2 + 4 * R) * s3
        + 2 * n * (n - 1) * (n - 2) * (T**3 + 6 * T * T2 + 8 * T3) * s3
        - (16 * T**3 + 6 * (2 * n**2 - 10 * n + 16) * T * T2 + 8 * (3 * n**2 - 15 * n + 16) * T3) * u
        - ((6 * n**2 - 30 * n + 24) * T**3 + 6 * (4 * n**2 - 20 * n + 24) * T * T2) * q
        - 8 * (3 * n**2 - 15 * n + 24) * T3 * q
        - (n - 2) * (24 * T**3 + 6 * (2 * n**2 - 10 * n + 24) * T * T2 + 8 * (3 * n**2 - 15 * n + 24) * T3) * r
        - (n - 2) * ((3 * n**2 - 15 * n + 6) * T**3 + 6 * (n**2 - 5 * n + 6) * T * T2 + 48 * T3) * t * s2
    )


def jasper(first, second):
    """-log10 of the Pearson type III tail at tr(AB)."""
    mean, variance, skewness = moments(first, second)
    return -np.log10(stats.pearson3.sf(np.sum(first * second), skewness, mean, np.sqrt(variance)))


def firth(status, design):
    def negative(beta):
        risk = expit(design @ beta)
        information = (design.T * risk * (1 - risk)) @ design
        return np.logaddexp(0, (1 - 2 * status) * (design @ beta)).sum() - np.linalg.slogdet(information)[1] / 2

    beta = optimize.minimize(negative, np.zeros(design.shape[1]), method="BFGS", options={"gtol": 1e-7}).x
    risk = expit(design @ beta)
    return beta[-1], np.sqrt(np.linalg.inv((design.T * risk * (1 - risk)) @ design)[-1, -1])
