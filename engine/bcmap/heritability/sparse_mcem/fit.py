"""From the data to the estimate: survey the parameters, find the maximum, then take the E step there."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.heritability.problem import Estimate, TraitData, boundary_of
from bcmap.heritability.sparse_mcem.chain import H2_GRID, HIGHEST_H2, Chain, Survey
from bcmap.heritability.sparse_mcem.model import BLOCK_ROWS, Data
from bcmap.heritability.sparse_mcem.surface import Surface
from bcmap.runtime.blas import blas_threads
from bcmap.runtime.chains import effective_size, r_hat

log = logging.getLogger("bcmap")

_CHAINS = 4
_BURN_IN = 0.2
_HIGHEST_R_HAT = 1.05


@dataclass(frozen=True)
class Effort:
    """Sweeps for each chain. The survey runs batches until both parameters have `draws` effective draws."""

    batch: int = 400
    most_batches: int = 15
    draws: int = 200
    e_step: int = 300


DEFAULT_EFFORT = Effort()


def bytes_needed(n_samples: int, n_variants: int) -> int:
    """The peak memory of `estimate`, including its genotypes."""
    side = min(n_samples, n_variants)
    steps = _CHAINS * DEFAULT_EFFORT.batch * DEFAULT_EFFORT.most_batches
    algebra = 8 * side * (n_samples + 2 * side) + 32 * n_samples * min(BLOCK_ROWS, n_variants)
    return 4 * n_samples * n_variants + algebra + 512 * (n_variants + n_samples) + 10 * steps * len(H2_GRID)


def estimate(problem: TraitData, genotypes: np.ndarray, effort: Effort = DEFAULT_EFFORT) -> Estimate:
    """Maximum likelihood h² and share of causal variants.

    Parameters
    ----------
    genotypes : (variants, samples) float32
        Rows with mean 0 and variance 1. They are overwritten.
    """
    with blas_threads(1):  # A chain would amplify the rounding differences between numbers of threads.
        data = Data.of(problem, genotypes)
        chains, burn_in, convergence = _survey(data, problem.seed, effort)
        surface = Surface.of(chains, burn_in)
        posterior = _e_step(chains, surface, effort.e_step) if surface.h2 > 0 else _without_effects(data)
    share = float(surface.shares[surface.best_share]) if surface.h2 > 0 else np.nan
    details = {
        "causal_share": share,
        "causal_share_interval": surface.share_interval,
        "causal_variants": share * len(data.norms),
    }
    if not convergence["converged"]:
        log.warning(
            "sparse-mcem's chains for %s did not converge in %d sweeps (R-hat %.2f, %.0f effective draws). "
            "Compare the estimates of several seeds before relying on them.",
            *(problem.trait, convergence["sweeps"], convergence["r_hat"], convergence["effective_size"]),
        )
    sampling = posterior.noise * np.linalg.inv(problem.design.T @ problem.design)
    return Estimate(
        h2=surface.h2,
        h2_error=surface.h2_error,
        h2_monte_carlo_error=_monte_carlo_error(chains, burn_in),
        h2_interval=surface.h2_interval,
        h2_boundary=boundary_of(surface.h2, HIGHEST_H2),
        scale="observed",
        coefficients=data.trait_loadings - data.unit * posterior.overlap,
        coefficient_covariance=data.unit**2 * (sampling + posterior.overlap_covariance),
        convergence=convergence,
        details=details,
        notes=_notes(surface, len(data.norms)),
        per_variant={"inclusion_probability": posterior.inclusion},
    )


def _survey(data: Data, seed: int, effort: Effort) -> tuple[list[Survey], int, dict[str, Any]]:
    """Chains that start from one causal variant up to half of all. Returns them, their burn-in and diagnostics."""
    starts = np.ceil(np.geomspace(1, len(data.norms) / 2, _CHAINS)).astype(int)
    generators = np.random.default_rng(seed).spawn(_CHAINS)
    chains = [Survey(data, int(count), rng) for count, rng in zip(starts, generators, strict=True)]
    for batches in range(1, effort.most_batches + 1):
        for chain in chains:
            for _ in range(effort.batch):
                chain.step()
        burn_in = int(_BURN_IN * batches * effort.batch)
        draws = np.array([[chain.h2_draws, np.log(chain.counts)] for chain in chains]).mT[:, burn_in:]
        spread, size = float(r_hat(draws).max()), float(effective_size(draws).min())
        log.debug("sparse-mcem, batch %d: R-hat %.3f, %.0f effective draws", batches, spread, size)
        if spread <= _HIGHEST_R_HAT and size >= effort.draws:
            break
    convergence = {
        "converged": spread <= _HIGHEST_R_HAT and size >= effort.draws / 2,
        "chains": _CHAINS,
        "sweeps": _CHAINS * batches * effort.batch,
        "r_hat": spread,
        "effective_size": size,
        "jump_acceptance": sum(chain.accepted for chain in chains) / sum(chain.jumps for chain in chains),
    }
    return chains, burn_in, convergence


def _monte_carlo_error(chains: list[Survey], burn_in: int) -> float:
    """From the spread of the estimates of single chains."""
    return float(np.std([Surface.of([chain], burn_in).h2 for chain in chains], ddof=1) / np.sqrt(len(chains)))


@dataclass(frozen=True)
class _Posterior:
    """Means at the estimate. `overlap` is the part of the least-squares coefficients that is genetic."""

    inclusion: np.ndarray
    noise: float
    overlap: np.ndarray
    overlap_covariance: np.ndarray


def _e_step(surveys: list[Survey], surface: Surface, sweeps: int) -> _Posterior:
    data = surveys[0].data
    inclusion, noises, overlaps = np.zeros(len(data.norms)), [], []
    for survey in surveys:
        chain = Chain(data, survey.causal, surface.h2, float(surface.priors[surface.best_share]), survey.rng)
        for step in range(sweeps):
            chain.step()
            if step >= _BURN_IN * sweeps:
                inclusion += chain.inclusion
                noises.append(chain.noise)
                overlaps.append(chain.effects[chain.causal] @ data.loadings[chain.causal])
    covariance = np.atleast_2d(np.cov(overlaps, rowvar=False))
    return _Posterior(inclusion / len(noises), float(np.mean(noises)), np.mean(overlaps, axis=0), covariance)


def _without_effects(data: Data) -> _Posterior:
    size = len(data.trait_loadings)
    return _Posterior(np.full(len(data.norms), np.nan), 1.0, np.zeros(size), np.zeros((size, size)))


def _notes(surface: Surface, n_variants: int) -> list[str]:
    if surface.h2 == 0:
        return ["With h2 at 0, the share of causal variants and the inclusion probabilities are undefined."]
    share, (fewest, most) = surface.shares[surface.best_share], surface.share_interval
    notes = [
        f"The share of causal variants is {share:.2g}, or {share * n_variants:,.0f} of {n_variants:,} "
        f"(95% likelihood interval {fewest:.2g} to {most:.2g})."
    ]
    if surface.h2_interval[0] == 0:
        notes.append("The interval of h2 includes 0, so the data say nothing of that share or of which are causal.")
    elif most == 1:
        notes.append("The data allow every variant to be causal, as REML assumes; the share has only a lower bound.")
    if surface.h2 == HIGHEST_H2:
        notes.append(f"h2 is at its upper limit of {HIGHEST_H2}.")
    return notes
