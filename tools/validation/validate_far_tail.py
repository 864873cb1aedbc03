"""Do p-values hold their level at genome-wide significance? Importance sampling through the real fit and scan.

    python tools/validation/validate_far_tail.py [SCENARIO ...] [--quick]

The scenarios are those of validate_level.py. Cells give false positives over the nominal number, with a standard error
from the spread between fits. The sampler is checked too: its weights must average 1, and wherever plain variants
scanned with the same fits give 30 false positives, the two must agree within 4 standard errors.
"""

import argparse
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from level_scenarios import COMMON, SCENARIOS, Scenario
from messy_studies import OnX
from threadpoolctl import threadpool_limits
from tilted_variants import Descent, draw

from bcmap import Tests
from bcmap.association import genome
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.saved import load_model
from bcmap.simulation import Genome, Study, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

BOUNDS = {"common": (0.7, 1.3), "few cases": (0.25, 1.5)}
LEVELS = 1e-3, 1e-4, 1e-6, 5e-8
COLUMNS = "neg_log_10_p_value", "neg_log_10_p_trait", "neg_log_10_p_asymptotic"
DIRECT, COUNTABLE = 100_000, 30  # Plain variants for each fit, and the false positives that a comparison needs.


@dataclass(frozen=True)
class Effort:
    """Each fit is of new traits, tested at several allele `frequencies` with `tilts` times `each` variants."""

    fits: int = 6
    frequencies: int = 8
    tilts: int = 168
    each: int = 24
    meioses: int = 4


# With few carriers the far tail depends on a trait's most extreme families, which takes many traits to average over.
EFFORTS = dict.fromkeys(("logistic", "liability", "missing", "noisy-unrelated", "x", "unbalanced"), Effort())
EFFORTS |= {"rare": Effort(fits=24, frequencies=4), "biobank": Effort(fits=4, frequencies=8)}
NAMES = tuple(EFFORTS)


@dataclass(frozen=True)
class Drawn:
    """A genotype source like another, with the given calls."""

    like: Any
    packed: np.ndarray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.like, name)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        return self.packed[start:stop]


def directions(n_traits: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors over the joint scores and then the traits' own. Four in five point anywhere among the former."""
    own, joint = rng.random((count, 1)) < 0.2, rng.standard_normal((count, n_traits))
    alone = np.eye(n_traits)[rng.integers(n_traits, size=count)] * rng.choice([-1, 1], (count, 1))
    return np.hstack([joint / np.linalg.norm(joint, axis=1, keepdims=True) * ~own, alone * own])


def tilted(study: Study, scenario: Scenario, model: ScoreModel, effort: Effort, seed: int) -> tuple[Drawn, np.ndarray]:
    """Null variants of chromosome 1 or X, and their importance weights."""
    rng, count = np.random.default_rng(seed), effort.frequencies * effort.tilts * effort.each
    like = study.null_genotypes(replace(scenario.null, n_variants=count, n_chromosomes=1), seed=seed)
    on_x = isinstance(scenario.twist, OnX)
    weights = model.weights[dict(zip(model.loco_contigs, model.loco_groups, strict=True)).get("X" if on_x else "1", 0)]
    place = pd.Index(model.samples.id).get_indexer(like.samples.id)
    spread = np.sqrt(np.diag(weights.covariance))
    whitened = weights.joint / spread @ symmetric_power(weights.covariance / np.outer(spread, spread), -0.5)
    both, packed, importance = np.hstack([whitened, weights.marginal])[place], [], []
    for frequencies in like.population_frequencies(0, effort.frequencies).T:
        descent, tilts = (
            Descent.of(study.pedigree, effort.meioses, rng, on_x=on_x),
            directions(len(spread), effort.tilts, rng),
        )
        genotypes, ratios = draw(descent, frequencies, both, tilts, effort.each, rng)
        packed.append(calls.pack(genotypes))
        importance.append(ratios)
    return Drawn(scenario.twist.tested(study, like), np.concatenate(packed)), np.concatenate(importance)


def false_positives(out: Path, weights: np.ndarray) -> np.ndarray:
    """Their weighted numbers and the nominal ones, shape (2, columns, levels)."""
    columns = [column(out, name).reshape(len(weights), -1) for name in COLUMNS]
    found = [[weights @ np.sum(values > -np.log10(level), axis=1) for level in LEVELS] for values in columns]
    return np.array([found, np.outer([weights @ np.isfinite(values).sum(axis=1) for values in columns], LEVELS)])


def measure(
    scenario: Scenario, effort: Effort, seeds: list[int], count: Callable = false_positives
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """For each fit to one set of people: the mean importance weight, and `false_positives` sampled and counted."""
    first, found = simulate_study(scenario.population, scenario.genome, scenario.traits, seed=seeds[0]), []
    null = first.null_genotypes(replace(scenario.null, n_variants=DIRECT), seed=seeds[0])
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder, out = Path(name), Path(name) / "out"
        markers, plain = (
            make_store(first.genotypes, folder / "markers"),
            make_store(scenario.twist.tested(first, null), folder / "plain"),
        )
        for seed in seeds:
            study = first.replicate(seed)
            fit(
                model_of(
                    study, markers, **scenario.options | scenario.twist.options(study, np.random.default_rng(seed))
                ),
                out,
            )
            # How relatives share X is measured on the scanned variants, which tilted ones would distort.
            with mock.patch.object(genome, "x_score_model", first_result(genome.x_score_model)):
                scan(plain, out, Tests(jasper_below=0))
                counted = count(out, np.ones(DIRECT))
                variants, weights = tilted(study, scenario, load_model(locate(out)), effort, seed)
                scan(store := make_store(variants, folder / "tilted"), out, Tests(jasper_below=0))
            found.append((weights.mean(), count(out, weights), counted))
            store.root.delete()
    return found


def first_result(function: Any) -> Any:
    results = []

    def remembered(*arguments: Any) -> Any:
        results[:] = results or [function(*arguments)]
        return results[0]

    return remembered


def ratios(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over fits of `false_positives` over nominal, and its standard error."""
    each = fits[:, 0] / fits[:, 1]
    return each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(len(each))


def judge(scenario: Scenario, weight: float, sampled: np.ndarray, counted: np.ndarray) -> list[str]:
    """The bounds are on the estimate itself, and the estimate must be precise enough to mean something."""
    failures = [f"the importance weights average {weight:.3f}"] * (not abs(weight - 1) < 0.05)
    (low, high), (mean, error) = BOUNDS["common" if scenario.bounds == COMMON else "few cases"], ratios(sampled)
    (direct, direct_error), counts = ratios(counted), counted[:, 0].sum(axis=0)
    for at in np.ndindex(mean.shape):
        found = f"{COLUMNS[at[0]]} is {mean[at]:.2f} ({error[at]:.2f}) times nominal at {LEVELS[at[1]]:g}"
        if at[0] < 2 and not (low <= mean[at] <= high and error[at] < 0.5):
            failures.append(found)
        noise = np.hypot(error[at], max(direct_error[at], direct[at] / np.sqrt(max(counts[at], 1))))
        if counts[at] >= COUNTABLE and abs(mean[at] - direct[at]) > 4 * noise:
            failures.append(f"{found}, and {direct[at]:.2f} by direct count")
    return [f"{scenario.title}: {failure}" for failure in failures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    chosen = {name: (SCENARIOS[name], EFFORTS[name]) for name in options.scenarios or NAMES}
    if options.quick:
        small = replace(SCENARIOS["unbalanced"], genome=Genome(n_variants=4000))
        chosen = {"unbalanced": (small, Effort(fits=2, frequencies=6))}
    rows, failures = [], []
    with ProcessPoolExecutor(options.processes) as pool:
        for name, (scenario, effort) in chosen.items():
            seeds = 10_000 * (1 + list(SCENARIOS).index(name)) + np.arange(effort.fits).reshape(2, -1)
            fits = [one for study in pool.map(partial(measure, scenario, effort), seeds.tolist()) for one in study]
            weights, sampled, counted = map(np.array, zip(*fits, strict=True))
            (mean, error), direct = ratios(sampled), ratios(counted)[0]
            cells = [f"{mean[at]:.2f} ({error[at]:.2f})" for at in ((0, 1), (0, 2), (0, 3), (1, 3))]
            uncorrected = [f"{value:,.{2 * (value < 10)}f}" for value in (mean[2, 3], direct[2, 3])]
            countable = counted[:, 0, 2, 3].sum() >= COUNTABLE
            rows.append(
                [scenario.title, f"{direct[0, 1]:.2f}", *cells, uncorrected[0], uncorrected[1] if countable else ""]
            )
            failures += judge(scenario, weights.mean(), sampled, counted)
    header = [
        "Scenario",
        "1e-4, counted",
        "1e-4",
        "1e-6",
        "5e-8",
        "Traits, 5e-8",
        "Uncorrected, 5e-8",
        "The same, counted",
    ]
    print_table(header, rows)
    conclude(failures)


if __name__ == "__main__":
    main()
