"""LTMLM and LT-Fam through the real fit and scan, beside Tables 1.2 and 2.1 of the dissertation.

Criteria, with SE the standard error over replicates (and the published one, where a published value is the target):

- a null mean χ² is within 4 SE + 0.01 of its target; the published means of LT-Fam reach 1.006;
- a causal mean χ², the gain over the linear mixed model and the heritability are within 4 SE of the published ones;
- the slope of beta on the true log odds ratio is within 0.1 of 1, or within 4 SE.

Table 1.2's linear mixed model has a null mean of 0.918, where REML's equations make it 1, so its causal mean is judged
after dividing by that. The table's gain over the trend test is that of genotypes scaled by 2f(1 - f), and is judged on
that scale. tables.md has the evidence. Rows without a target are not judged.

--quick is too small for the published causal means, and judges the rest. --speed times the liability part of a fit.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import _repository  # noqa: F401
import numpy as np
import scipy.linalg
import xarray
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import logit, ndtr, ndtri
from threadpoolctl import threadpool_limits

from bcmap import Model, Tests
from bcmap.kinship.eigen import BlockEigen, blocks_of
from bcmap.liability.fit import fit_liability
from bcmap.liability.precision import family_precision
from bcmap.liability.sampler import posterior_weights
from bcmap.liability.thresholds import Thresholds
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.memory.layouts import open_memory
from bcmap_storage.store.reader import Store
from tests.support.stages import column, fit, make_store, scan
from tools.reporting import conclude, print_table

H2, BLOCKS, BATCH = 0.5, 25, 50_000
RARE, SIBLING_PREVALENCE = 0.001, 0.01

# The target, its standard error, and the further allowance.
UNRELATED = {
    "Null mean χ², LTMLM": (1.0, 0.002, 0.01),
    "Null mean χ², trend test": (1.0, 0.002, 0.01),
    "Null mean χ², linear mixed model": (1.0, 0, 0.01),
    "Causal mean χ², LTMLM": (70.81, 1.364, 0),
    "Causal mean χ², trend test": (68.648, 1.301, 0),
    "Causal mean χ², linear mixed model": (56.303 / 0.918, 1.082 / 0.918, 0),
    "Causal χ², LTMLM over linear mixed model": (70.81 / 56.303 * 0.918, 0, 0),
    "Causal χ², LTMLM with 2f(1 - f) over trend test": (70.81 / 68.648, 0, 0),
    "h² of half the genome": (0.253, 0.003, 0),
    "Slope of beta on the log odds ratio": (1.0, 0, 0.1),
}
SIBLINGS = {
    "concordant": {
        "Null mean χ², LT-Fam": (0.999, 0.001, 0.01),
        "Null mean χ², trend test": (1.499, 0.001, 0.01),
        "Causal mean χ², LT-Fam": (47.75, 1.773, 0),
        "Causal mean χ², trend test": (67.318, 2.393, 0),
        "Slope of beta on the log odds ratio": (1.0, 0, 0.1),
    },
    "discordant": {
        "Null mean χ², LT-Fam": (1.004, 0.001, 0.01),
        "Null mean χ², trend test": (0.503, 0, 0.01),
        "Causal mean χ², LT-Fam": (25.24, 1.101, 0),
        "Causal mean χ², trend test": (12.594, 0.543, 0),
        "Slope of beta on the log odds ratio": (1.0, 0, 0.1),
    },
}


@dataclass(frozen=True)
class Genome:
    """Two halves of independent variants, each with half the heritability. `effects` are per allele."""

    frequency: np.ndarray
    causal: np.ndarray
    effects: np.ndarray

    @classmethod
    def draw(cls, half: int, n_causal: int, rng: np.random.Generator) -> "Genome":
        frequency = rng.uniform(0.1, 0.9, 2 * half).astype(np.float32)
        causal = np.concatenate([start + rng.choice(half, n_causal, replace=False) for start in (0, half)])
        effects = rng.normal(size=(2, n_causal))
        effects *= np.sqrt(H2 / 2 / (effects**2).sum(axis=1, keepdims=True))
        return cls(frequency, causal, effects.ravel() / np.sqrt(2 * frequency[causal] * (1 - frequency[causal])))

    def is_case(self, counts: np.ndarray, prevalence: float, rng: np.random.Generator) -> np.ndarray:
        """From the allele counts of the causal variants, which are the last axis."""
        genetic = counts @ self.effects.astype(np.float32) - 2 * self.frequency[self.causal] @ self.effects
        return genetic + rng.normal(0, np.sqrt(1 - H2), genetic.shape) > -ndtri(prevalence)

    def log_odds_ratios(self, prevalence: float) -> np.ndarray:
        """Half that between the homozygotes in the population, and 0 for the other variants."""
        p, ratios = self.frequency[self.causal], np.zeros(len(self.frequency))
        rest = np.sqrt(1 - 2 * p * (1 - p) * self.effects**2)
        low, high = (logit(ndtr((ndtri(prevalence) + (g - 2 * p) * self.effects) / rest)) for g in (0, 2))
        ratios[self.causal] = (high - low) / 2
        return ratios


def genotypes(frequency: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    uniform = rng.random((n, len(frequency)), np.float32)
    return (uniform < frequency**2).view(np.int8) + (uniform < frequency * (2 - frequency))


def unrelated(genome: Genome, n: int, prevalence: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The counts and status of the first n / 2 cases and controls in a population."""
    cases = controls = np.empty((0, len(genome.causal)), np.int8)
    while min(len(cases), len(controls)) < n // 2:
        batch = genotypes(genome.frequency[genome.causal], BATCH, rng)
        is_case = genome.is_case(batch, prevalence, rng)
        cases, controls = (np.vstack(pair)[: n // 2] for pair in ((cases, batch[is_case]), (controls, batch[~is_case])))
    counts = genotypes(genome.frequency, n, rng)
    counts[:, genome.causal] = np.vstack([cases, controls])
    return counts, np.repeat([1.0, 0.0], n // 2)


def children(frequency: np.ndarray, passed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`passed` (families, children, parents, variants) says which of a parent's two alleles each child has."""
    first, second = rng.random((2, len(passed), 1, 2, len(frequency)), np.float32) < frequency
    return ((first & passed) | (second & ~passed)).sum(axis=2, dtype=np.int8)


def siblings(genome: Genome, n: int, design: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pairs chosen by their number of cases. Each half of the genome is spread over the same 25 inherited blocks."""
    block, kept = np.arange(len(genome.frequency)) % BLOCKS, []
    wanted = {2: n // 4, 0: n // 4} if design == "concordant" else {1: n // 2}
    while any(wanted.values()):
        passed = rng.integers(2, size=(BATCH, 2, 2, BLOCKS), dtype=bool)
        batch = children(genome.frequency[genome.causal], passed[..., block[genome.causal]], rng)
        is_case = genome.is_case(batch, SIBLING_PREVALENCE, rng)
        for cases, count in wanted.items():
            chosen = np.flatnonzero(is_case.sum(axis=1) == cases)[:count]
            kept.append((passed[chosen], batch[chosen], is_case[chosen]))
            wanted[cases] -= len(chosen)
    passed, causal, is_case = map(np.concatenate, zip(*kept, strict=True))
    counts = children(genome.frequency, passed[..., block], rng)
    counts[..., genome.causal] = causal
    return counts.reshape(n, -1), is_case.ravel().astype(float)


def stored(counts: np.ndarray, chromosomes: range, path: Path) -> Store:
    m = counts.shape[1]
    names = np.array(chromosomes).astype(str)[np.arange(m) * len(chromosomes) // m]
    labels = {"chromosome": ("variant", names), "position": ("variant", np.arange(1, m + 1))}
    return make_store(open_memory(xarray.DataArray(counts, labels, ("sample", "variant")), SourceOptions()), path)


def fitted(store: Store, status: np.ndarray, out: Path, **options: Any) -> None:
    fit(Model(genotypes=str(store.root), pheno=status[:, None], traits="disease", **options), out)


def standardised(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float32)
    values -= values.mean(axis=0)
    return values / values.std(axis=0)


def trend_test(counts: np.ndarray, status: np.ndarray) -> np.ndarray:
    return (standardised(status) @ standardised(counts)) ** 2 / len(status)


def with_binomial_variance(chi2: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """With 2f(1 - f) for a variant's observed variance, which a difference between cases and controls adds to."""
    frequency = counts.mean(axis=0) / 2
    return chi2 * counts.var(axis=0, dtype=np.float32) / (2 * frequency * (1 - frequency))


def linear_mixed_model(counts: np.ndarray, markers: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, float, float]:
    """(x'V⁻¹y)² / x'V⁻¹x of Table 1.1, and REML's h² and total variance.

    V is equation 1.5, whose total variance is 1: dividing by REML's calibrates the statistic.
    All is centred, so the intercept is an eigenvector of V.
    """
    n, trait, markers = len(status), standardised(status), standardised(markers)
    matrix = markers @ markers.T / np.float32(markers.shape[1])

    def whitened(h2: float) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.float32(h2) * matrix
        covariance[np.diag_indices(n)] += 1 - h2
        factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        return factor, scipy.linalg.solve_triangular(factor, trait, lower=True, check_finite=False).astype(float)

    def deviance(h2: float) -> float:
        factor, values = whitened(h2)
        return 2 * np.log(factor.diagonal(), dtype=float).sum() - np.log(1 - h2) + (n - 1) * np.log(values @ values)

    h2 = minimize_scalar(deviance, bounds=(0, 0.95), options={"xatol": 0.005}).x
    factor, values = whitened(h2)
    tested = scipy.linalg.solve_triangular(factor, standardised(counts), lower=True, check_finite=False)
    return (values.astype(np.float32) @ tested) ** 2 / (tested**2).sum(axis=0), h2, values @ values / (n - 1)


def figures(statistics: dict[str, np.ndarray], beta: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    found = {"Slope of beta on the log odds ratio": beta @ truth / (truth @ truth)}
    for name, chi2 in statistics.items():
        found |= {f"Null mean χ², {name}": chi2[truth == 0].mean(), f"Causal mean χ², {name}": chi2[truth != 0].mean()}
    return found


def ltmlm_replicate(n: int, prevalence: float, seed: int, folder: Path) -> dict[str, float]:
    """Each half is a chromosome, so it is tested with a relationship matrix of as many other variants, as published."""
    rng = np.random.default_rng([1, seed])
    genome = Genome.draw(n, n // 100, rng)
    counts, status = unrelated(genome, n, prevalence, rng)
    store, out = stored(counts, range(1, 3), folder / "store"), folder / "out"
    fitted(store, status, out, model="ltmlm", prevalence=prevalence, seed=seed)
    scan(store, out, Tests(jasper_below=0))
    halves = np.hsplit(counts, 2)
    linear, h2, variance = zip(*(linear_mixed_model(*pair, status) for pair in (halves, halves[::-1])), strict=True)
    statistics = {
        "LTMLM": column(out, "chi2"),
        "LTMLM with 2f(1 - f)": with_binomial_variance(column(out, "chi2"), counts),
        "trend test": trend_test(counts, status),
        "linear mixed model": np.concatenate(linear) / np.repeat(variance, n),
        "mixed model of variance 1": np.concatenate(linear),
    }
    found = figures(statistics, column(out, "beta")[:, 0], genome.log_odds_ratios(prevalence))
    for one, other in product(list(statistics)[:2], list(statistics)[2:]):
        found[f"Causal χ², {one} over {other}"] = found[f"Causal mean χ², {one}"] / found[f"Causal mean χ², {other}"]
    found |= {"REML's observed h²": np.mean(h2), "REML's total variance": np.mean(variance)}
    return found | {"h² of half the genome": json.loads((out / "null_model.json").read_text())["liability"]["h2"] / 2}


def lt_fam_replicate(n: int, half: int, design: str, seed: int, folder: Path) -> dict[str, float]:
    """One half gives the relationships and the other is tested."""
    rng = np.random.default_rng([2, seed])
    genome = Genome.draw(half, 10, rng)
    counts, status = siblings(genome, n, design, rng)
    (markers, tested), out = np.hsplit(counts, 2), folder / "out"
    options = {"model": "lt-fam", "prevalence": SIBLING_PREVALENCE, "h2": H2, "seed": seed}
    fitted(stored(markers, range(1, 2), folder / "markers"), status, out, **options)
    scan(stored(tested, range(2, 3), folder / "tested"), out, Tests(jasper_below=0))
    statistics = {
        "LT-Fam": column(out, "chi2"),
        "LT-Fam with 2f(1 - f)": with_binomial_variance(column(out, "chi2"), tested),
        "trend test": trend_test(tested, status),
    }
    return figures(statistics, column(out, "beta")[:, 0], genome.log_odds_ratios(SIBLING_PREVALENCE)[half:])


def judge(
    title: str, targets: dict[str, tuple[float, float, float]], count: int, replicate: Any, *settings: Any
) -> list[str]:
    results, rows, failures = [], [], []
    for seed in range(count):
        with tempfile.TemporaryDirectory() as folder:
            results.append(replicate(*settings, seed, Path(folder)))
    for name in targets | results[0]:
        values = np.array([result[name] for result in results])
        mean, error = values.mean(), values.std(ddof=1) / np.sqrt(count)
        if name not in targets:
            rows.append([name, f"{mean:.3f} ({error:.3f})", ""])
            continue
        target, its_error, allowance = targets[name]
        rows.append([name, f"{mean:.3f} ({error:.3f})", f"{target:.3f}" + f" ({its_error:.3f})" * (its_error > 0)])
        if not abs(mean - target) <= (max if name.startswith("Slope") else np.add)(
            4 * np.hypot(error, its_error), allowance
        ):
            failures.append(f"{title}: {name} is {mean:.3f}, not {target:.3f}")
    print(f"\n{title}, {count} replicates\n")
    print_table(["Figure", "bcmap (SE)", "Target (SE)"], rows)
    return failures


def timings() -> Iterator[tuple[str, str]]:
    rng, seconds = np.random.default_rng(0), []

    def timed(*arguments: Any) -> Any:
        start, result = time.process_time(), fit_liability(*arguments)
        seconds.append(time.process_time() - start)
        return result

    for n in (200, 3000):  # The first compiles the kernels.
        counts, status = unrelated(Genome.draw(n, n // 100, rng), n, 0.01, rng)
        with tempfile.TemporaryDirectory() as folder, mock.patch("bcmap.pipeline.fitting.fit_liability", timed):
            store, start = stored(counts, range(1, 23), Path(folder, "store")), time.process_time()
            fitted(store, status, Path(folder, "out"), model="ltmlm", prevalence=0.01, h2=H2)
    yield "ltmlm: whole fit of 3,000 people, 6,000 markers, 22 chromosomes", f"{time.process_time() - start:.1f}"
    yield "ltmlm: its liabilities", f"{seconds[-1]:.1f}"
    for n in (10_000, 100_000):
        pairs = sparse.csr_array(sparse.kron(sparse.eye_array(n // 2), [[1, 0.5], [0.5, 1]]))
        eigen, start = BlockEigen.of(blocks_of(pairs)), time.process_time()
        thresholds = Thresholds.of(rng.integers(2, size=n), np.ones(n, bool), np.zeros(n), 0.01)
        posterior_weights(family_precision(eigen, H2), thresholds, rng)
        yield f"lt-fam: liabilities of {n:,} people in sibling pairs", f"{time.process_time() - start:.1f}"


def without_power(targets: dict[str, Any]) -> dict[str, Any]:
    return {
        name: target for name, target in targets.items() if name.startswith(("Null", "Slope")) and "mixed" not in name
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--only", choices=["ltmlm", "lt-fam"])
    arguments, failures = parser.parse_args(), []
    if arguments.speed:
        print_table(["Step", "CPU seconds"], timings())
        return
    if arguments.only != "lt-fam":
        targets, count, n, prevalence = (
            (without_power(UNRELATED), 4, 500, 0.01) if arguments.quick else (UNRELATED, 6, 5000, RARE)
        )
        failures += judge(f"{n:,} unrelated people", targets, count, ltmlm_replicate, n, prevalence)
    for design, targets in SIBLINGS.items() if arguments.only != "ltmlm" else ():
        targets, count, n, half = (
            (without_power(targets), 4, 200, 4000) if arguments.quick else (targets, 16, 1000, 20_000)
        )
        failures += judge(f"{n:,} {design} siblings", targets, count, lt_fam_replicate, n, half, design)
    conclude(failures)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
