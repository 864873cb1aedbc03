"""Traits with a few causal variants, and their exact posterior."""

import itertools

import numpy as np
import scipy.linalg
from scipy import signal, special, stats

from bcmap.heritability.problem import TraitData
from bcmap.kinship.eigen import DenseEigen


def linked_genotypes(rng: np.random.Generator, samples: int, variants: int, linkage: float = 0.9) -> np.ndarray:
    """Standardised sums of two haplotypes, each a thresholded autoregression along the chromosome."""
    thresholds = special.ndtri(rng.uniform(0.1, 0.5, (variants, 1)))
    genotypes = np.zeros((variants, samples), np.float32)
    for _ in range(2):
        innovations = rng.standard_normal((variants, samples))
        innovations[1:] *= np.sqrt(1 - linkage**2)
        genotypes += signal.lfilter([1], [1, -linkage], innovations, axis=0) < thresholds
    genotypes -= genotypes.mean(axis=1, keepdims=True)
    return genotypes / genotypes.std(axis=1, keepdims=True)


def draw_trait(rng: np.random.Generator, causal: np.ndarray, h2: float) -> TraitData:
    """A trait with one covariate, from the rows of its causal variants."""
    count, samples = causal.shape
    covariate = stats.zscore(rng.standard_normal(samples))
    genetic = rng.normal(0, np.sqrt(h2 / count), count) @ causal
    values = 3 + 0.5 * covariate + genetic + rng.normal(0, np.sqrt(1 - h2), samples)
    design = np.column_stack([np.ones(samples), covariate])
    return TraitData("trait", False, values, design, np.arange(samples), seed=int(rng.integers(2**31)))


class Enumeration:
    """The exact restricted likelihood and posterior, summed over every non-empty causal set in float64."""

    def __init__(self, problem: TraitData, genotypes: np.ndarray) -> None:
        contrasts = scipy.linalg.null_space(problem.design.T)
        values, rows = problem.values @ contrasts, genotypes.astype(float) @ contrasts
        self.sets = np.array(list(itertools.product((0, 1), repeat=len(rows))))[1:]
        self.counts, self.degrees, self.total = self.sets.sum(axis=1), len(values), values @ values
        grams = self.sets[:, :, None] * (rows @ rows.T) * self.sets[:, None, :] / self.counts[:, None, None]
        self.spectra, vectors = np.linalg.eigh(grams)
        self.squares = np.einsum("sij,si->sj", vectors, self.sets * (rows @ values)) ** 2 / self.counts[:, None]

    def given_sets(self, h2: float, noise: float | None = None) -> np.ndarray:
        """Each set's log likelihood, with σe² integrated out unless it is given."""
        ratio = h2 / (1 - h2)
        forms = self.total - ratio * (self.squares / (1 + ratio * self.spectra)).sum(axis=1)
        fit = self.degrees * np.log(forms) if noise is None else self.degrees * np.log(noise) + forms / noise
        return -0.5 * (np.log1p(ratio * self.spectra).sum(axis=1) + fit)

    def log_prior(self, prior: float) -> np.ndarray:
        excluded = self.sets.shape[1] - self.counts
        return special.log_softmax(self.counts * np.log(prior) + special.xlog1py(excluded, -prior))

    def log_likelihood(self, h2: np.ndarray, priors: np.ndarray) -> np.ndarray:
        """(priors, h2)."""
        terms = np.array([self.given_sets(value) for value in h2])
        weights = np.exp([self.log_prior(prior) for prior in priors])
        with np.errstate(divide="ignore"):
            return np.log(weights @ np.exp(terms - terms.max()).T) + terms.max()

    def prior_for(self, share: float) -> float:
        priors = np.geomspace(1e-3, 1, 2000)
        return float(np.interp(share, priors / (1 - (1 - priors) ** self.sets.shape[1]), priors))

    def posterior(self, h2: float, prior: float) -> np.ndarray:
        return special.softmax(self.given_sets(h2) + self.log_prior(prior))


def eigen_of(rows: np.ndarray) -> DenseEigen:
    return DenseEigen.of((rows.T @ rows).astype(float) / len(rows))
