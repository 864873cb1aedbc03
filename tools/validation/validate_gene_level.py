"""Do the tests of genes hold their level at 2.5e-6? Two-phase sampling through the real fit and scan.

    python tools/validation/validate_gene_level.py [SCENARIO ...] [--fits 8] [--draws 4e6] [--kept 6000]
                                                   [--keep DIR] [--quick]

Each fit is of three new traits: one with 1% cases, a log-normal and a normal one. Of its `--draws` null genes about
`--kept` are scanned, under two masks and three cut-offs. Cells give false positives over the nominal number. Their
standard error is the larger of two: from the spread between fits, and from the weights.

A cell fails if the estimate itself is outside its bounds: 0.5 to 1.5 at 1e-3, and at most 1.5 at 2.5e-6. It also fails
as too imprecise if its standard error is over 0.25 and a bound is within two of them. The sampler is checked too: its
weights must add up to the draws, and at 1e-2 it must agree within 4 standard errors with genes that were not screened.
--quick has a fifth of the people and as many cases, and fails only what is three standard errors out of bounds at 1e-3.

--keep holds the coalescent genes for another run, and for each scenario the last fit's `out`, `store` and files of
genes, with the weights in `kept.tsv`.
"""

import argparse
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from coalescent_genes import Library
from messy_studies import BATCHES, family_lots
from screened_genes import Deal, keep
from threadpoolctl import threadpool_limits

from bcmap import Model, Tests
from bcmap.scoring.saved import load_model
from bcmap.simulation import Genome, Population, Study, Traits, simulate_study
from bcmap.simulation.pedigree import NOBODY
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.gene_data import Carriers, numbered_genes, write_genes
from tests.support.stages import column, fit, make_store, scan
from tools.reporting import conclude, print_table

LEVELS = np.array([1e-2, 1e-3, 1e-4, 2.5e-6])
BOUNDS = {1: (0.5, 1.5), 3: (-np.inf, 1.5)}  # By place in `LEVELS`.
WIDEST_ERROR = 0.25
TRAITS = "disease", "skewed", "normal"
TESTS = "burden", "graded", "skat", "skato", "acatv", "combined"
JOINT = ["set_neg_log_10_p_value", *(f"set_neg_log_10_p_{test}" for test in TESTS)]
JOINT += ["gene_neg_log_10_p_joint", "gene_neg_log_10_p_value"]
BY_TRAIT = [*(f"set_neg_log_10_p_{test}_trait" for test in TESTS), "gene_neg_log_10_p_trait"]
CELLS = [*JOINT, *(f"{name}, {trait}" for name in BY_TRAIT for trait in TRAITS)]


@dataclass(frozen=True)
class Scenario:
    """If `messy`, batches differ in their cases, spread and missing calls, and the normal trait is partly missing."""

    population: Population
    messy: bool = False
    cases: float = 0.01
    genes: int = 1000


SCENARIOS = {
    "unrelated": Scenario(Population(n_samples=20_000, family_share=0, n_populations=1)),
    "families": Scenario(Population(n_samples=20_000, family_share=0.5, n_populations=1)),
    "messy": Scenario(Population(n_samples=20_000, family_share=0.2, family="siblings", fst=0.05), messy=True),
}
QUICK = Scenario(Population(n_samples=4000, family_share=0.5, n_populations=1), cases=0.05, genes=60)


def draw_traits(study: Study, scenario: Scenario, rng: np.random.Generator) -> pd.DataFrame:
    """They have a heritability of 0.5 and correlations of 0.3 before age, ancestry and batch are added."""
    factor, batch = study.pedigree.kinship_factor, family_lots(study, BATCHES) * scenario.messy
    n, age = len(batch), rng.standard_normal(len(batch))
    values = factor @ rng.standard_normal((factor.shape[1], 3)) + rng.standard_normal((n, 3))
    values = values @ np.linalg.cholesky(0.35 * np.eye(3) + 0.15).T + np.outer(age, [0.5, 0.2, 0.2])
    values += np.outer(study.pedigree.sample_population, [0.3, 0.3, 0.5]) + np.outer(batch == 1, [0.6, 0.3, 0])
    lost = scenario.messy & (rng.random(n) < np.where(batch == 2, 0.8, 0.2))
    return study.phenotypes[["FID", "IID"]].assign(
        disease=1 * (values[:, 0] > np.quantile(values[:, 0], 1 - scenario.cases)),
        skewed=np.exp(values[:, 1]),
        normal=np.where(lost, np.nan, values[:, 2]),
        age=age,
        second=1 * (batch == 1),
        third=1 * (batch == 2),
    )


def missing_calls(study: Study, scenario: Scenario, library: Library) -> tuple[np.ndarray, np.ndarray]:
    """Who has a call (patterns, samples), and each variant's pattern: all, all but a batch, or a random 98%."""
    rng, batch = np.random.default_rng(0), family_lots(study, BATCHES)
    called = np.array([batch >= 0, batch != 1, batch != 2, *(rng.random((3, len(batch))) > 0.02)])
    pattern = rng.choice(len(called), len(library.is_lof), p=[0.6, 0.05, 0.05, 0.1, 0.1, 0.1])
    return (called, pattern) if scenario.messy else (called[:1], 0 * pattern)


def gene_counts(out: Path, genes: int) -> np.ndarray:
    """Shape (genes, cells, 1 + levels): how many p-values each gene has, and how many reach each level."""
    found = [column(out, name) for name in JOINT] + [one for name in BY_TRAIT for one in column(out, name).T]
    edges = np.append(-np.inf, -np.log10(LEVELS))
    return np.stack([np.sum(values.reshape(genes, -1, 1) > edges, axis=1) for values in found], axis=1)


def tally(counts: np.ndarray, weights: np.ndarray, draws: int) -> np.ndarray:
    """Shape (3, cells, levels): the false positives among the `draws`, their variance, and the nominal number."""
    tested = weights @ counts[:, :, 0] / weights.sum() * draws
    false = [np.tensordot(weights**power, counts[:, :, 1:] ** power, 1) for power in (1, 2)]
    return np.array([*false, np.outer(tested, LEVELS)])


def measure(scenario: Scenario, options: argparse.Namespace, folder: Path, seed: int) -> list[tuple]:
    """For each fit: the weights' sum over the draws, and the `tally` of the kept and of the unscreened genes."""
    study = simulate_study(scenario.population, Genome(n_variants=4000), Traits(polygenic="pedigree"), seed=seed)
    study.write(folder, genotypes=False)
    pedigree, markers, found = study.pedigree, make_store(study.genotypes, folder / "markers"), []
    library = Library.of(np.bincount(pedigree.population[pedigree.mother == NOBODY]), scenario.genes, options.keep)
    (called, pattern), out = missing_calls(study, scenario, library), folder / "out"
    model = Model(
        genotypes=str(markers.root),
        traits=TRAITS,
        covariates="age,second,third" if scenario.messy else "age",
        kinship=folder / "kinship.grm.sp",
        kinship_model="sparse",
    )
    for rng in np.random.default_rng(seed).spawn(options.fits):
        fit(replace(model, pheno=draw_traits(study, scenario, rng)), out)
        fitted, deal = load_model(locate(out)), Deal.of(library, pedigree, int(options.draws), rng)
        place = pd.Index(fitted.samples.id).get_indexer(pedigree.samples.id)
        depths = deal.screen(fitted.weights[0].marginal[place], called, pattern)
        (kept, weights), plain = keep(depths, options.kept, rng), rng.integers(len(depths), size=options.kept // 6)
        counts, rows, sizes = deal.genotypes(draws := np.append(kept, plain))
        absent = calls.pack(calls.MISSING_CALL * ~called) if scenario.messy else None
        shutil.rmtree(folder / "store", ignore_errors=True)
        store = make_store(Carriers(pedigree.samples, counts, pattern[rows], absent), folder / "store")
        files = write_genes(folder, numbered_genes(sizes, library.kinds[rows]))
        scan(store, out, Tests(**files, maf_cutoffs="0.01,0.001,singleton", jasper_below=0, leave_out_below=0))
        table = {"gene": column(out, "gene"), "weight": np.append(weights, 0 * plain), "screen": depths[draws]}
        pd.DataFrame(table).to_csv(folder / "kept.tsv", sep="\t", index=False)
        sampled, direct = np.split(gene_counts(out, len(draws)), [len(kept)])
        tallies = tally(sampled, weights, len(depths)), tally(direct, np.ones(len(plain)), len(plain))
        found.append((weights.sum() / len(depths), np.sum(weights**2) / len(depths) ** 2, *tallies))
    return found


def ratios(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """False positives over nominal, and the standard error."""
    false, variance, nominal = fits.sum(axis=0)
    between = np.std(fits[:, 0] / fits[:, 2], axis=0, ddof=1) / np.sqrt(len(fits))
    return false / nominal, np.maximum(between, np.sqrt(variance) / nominal)


def judge(fits: list[tuple], *, quick: bool) -> list[str]:
    totals, variances, sampled, counted = map(np.array, zip(*fits, strict=True))
    (mean, error), (direct, direct_error), failures = ratios(sampled), ratios(counted), []
    if not abs(np.sum(totals - 1)) < 4 * np.sqrt(variances.sum()):
        failures.append(f"the weights add up to {totals.mean():.3f} of the draws")
    for cell, name in enumerate(CELLS):
        # A count that is low by chance has too low an error of its own.
        noise = np.hypot(error[cell, 0], max(direct_error[cell, 0], counted[:, 2, cell, 0].sum() ** -0.5))
        if not abs(mean[cell, 0] - direct[cell, 0]) < 4 * noise:
            failures.append(f"{name} is {mean[cell, 0]:.2f} at 1e-2, and {direct[cell, 0]:.2f} by direct count")
        for level, (low, high) in ({1: BOUNDS[1]} if quick else BOUNDS).items():
            value, spread = mean[cell, level], error[cell, level]
            margin, found = min(value - low, high - value), f"{name} is {value:.2f} ({spread:.2f}) at {LEVELS[level]:g}"
            if not margin >= -3 * spread * quick:
                failures.append(found)
            elif not quick and spread > WIDEST_ERROR and margin < 2 * spread:
                failures.append(f"{found}, which is too imprecise")
    print_table(
        ["Test", "0.01, counted", *(f"{level:g}" for level in LEVELS)],
        (
            [name, f"{direct[cell, 0]:.2f}", *map("{:.2f} ({:.2f})".format, mean[cell], error[cell])]
            for cell, name in enumerate(CELLS)
        ),
    )
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", help=", ".join(SCENARIOS))
    parser.add_argument("--fits", type=int, default=8)
    parser.add_argument("--draws", type=float, default=4e6)
    parser.add_argument("--kept", type=int, default=6000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--quick", action="store_true")
    options, failures = parser.parse_args(), []
    chosen = {name: SCENARIOS[name] for name in options.scenarios or SCENARIOS}
    if options.quick:
        chosen, options.fits, options.draws, options.kept = {"quick": QUICK}, 2, 2e5, 600
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        for name, scenario in chosen.items():
            shutil.rmtree(folder := (options.keep or Path(temporary)) / name, ignore_errors=True)
            folder.mkdir(parents=True)
            print(f"\n{name}", flush=True)
            fits = measure(scenario, options, folder, options.seed)
            failures += [f"{name}: {failure}" for failure in judge(fits, quick=options.quick)]
    conclude(failures)


if __name__ == "__main__":
    main()
