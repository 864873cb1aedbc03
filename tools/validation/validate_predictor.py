"""The LOCO predictor's power, type I error and effect sizes, on the cohort of make_biobank.py.

    python tools/validation/validate_predictor.py FOLDER [power] [drawn] [split] [sharing] [--replicates 8]

`power` counts the causal variants of the cohort's own traits at 5e-8. `drawn` makes traits of other architectures on
chromosomes 1 to 8: the mean χ² on 9 and 10 must be 0.97 to 1.03, and each architecture's slope of estimated on true
effects 0.95 to 1.05. `split` compares the hits with that model's in a quarter of the people, where it is affordable.
`sharing` fits a trait alone and with a correlated one: it must gain, and keep its type I error and its slope.
"""

import argparse
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri

import bcmap
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.stages import ONE_THREAD, column, fit, scan
from tools.reporting import conclude, print_table

HIT = -np.log10(5e-8)
# The least that is asked, and what `split` found in 38 CPU minutes.
EXPECTED = {"height": (310, 263), "ldl": (75, 72), "asthma": (58, 52), "crp": (0, 31), "rare": (0, 1)}


@dataclass(frozen=True)
class Architecture:
    """An effect's variance goes as [f(1 - f)]^α."""

    causal: int
    h2: float
    alpha: float = -1
    prevalence: float = 0
    missing: float = 0


ARCHITECTURES = {
    "8,000 causal": Architecture(8000, 0.5),
    "50 causal": Architecture(50, 0.3),
    "1,000 causal, α = -0.25": Architecture(1000, 0.5, -0.25),
    "500 causal, 40% missing": Architecture(500, 0.6, missing=0.4),
    "500 causal, 30% cases": Architecture(500, 0.5, prevalence=0.3),
    "200 causal, 5% cases": Architecture(200, 0.6, prevalence=0.05),
}


class Cohort:
    def __init__(self, data: Path, folder: Path) -> None:
        bcmap.import_genotypes(data / "array.bed", store=folder / "store", resources=ONE_THREAD)
        self.store, self.out = Store.open(locate(folder / "store")), folder / "out"
        self.table, self.truth = (pd.read_csv(data / name, sep="\t") for name in ("pheno.tsv", "truth.tsv"))
        self.variants = self.store.variants.take(np.arange(len(self.store.variants)))
        self.chromosome, self.view = self.variants.contig.astype(int), self.store.view(np.arange(len(self.table)))

    def analyse(self, table: pd.DataFrame, traits: list[str], model: str = "auto") -> np.ndarray:
        options = {"pheno": table, "traits": traits, "covariates": "age,sex", "kinship_model": model}
        fit(bcmap.Model(genotypes=str(self.store.root), **options), self.out)
        scan(self.store, self.out, bcmap.Tests(jasper_below=0))
        return column(self.out, "neg_log_10_p_trait")

    def draw(
        self, design: Architecture, rng: np.random.Generator, stream: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A trait and its causal rows. Last are their effects in plain regression of the trait's expectation, and of
        their own chromosome's part in it, which is an instrument free of the other chromosomes' noise."""
        rows, table = (
            np.sort(rng.choice(np.flatnonzero(self.chromosome <= 8), design.causal, replace=False)),
            self.table,
        )
        counts = calls.unpack(self.view.read(rows), self.view.n_slots)[:, self.view.slots].astype(np.float32)
        effects = rng.standard_normal(len(rows), np.float32) * counts.var(axis=1) ** (design.alpha / 2)
        effects *= np.sqrt(design.h2) / (effects @ counts).std()
        mean = (
            effects @ counts
            + 0.02 * table["age"].to_numpy()
            + 0.2 * table["sex"].to_numpy()
            + 0.3 * table["ancestry"].to_numpy()
        )
        normal = rng.standard_normal(len(mean))
        if stream:  # Half the noise is each stream's own.
            normal = (normal + rng.spawn(stream)[-1].standard_normal(len(mean))) / np.sqrt(2)
        values, noise = mean + np.sqrt(1 - design.h2) * normal, np.sqrt(1 - design.h2)
        basis = np.linalg.qr(np.column_stack([np.ones(len(mean)), table[["age", "sex", "ancestry"]]]))[0].astype(
            np.float32
        )
        if design.prevalence:
            threshold = mean.mean() - ndtri(design.prevalence) * values.std()
            values, risk = 1.0 * (values > threshold), ndtr((mean - threshold) / noise)
            fitted = basis @ (basis.T @ risk)
            mean = risk / np.mean(fitted * (1 - fitted))
        counts -= counts @ basis @ basis.T
        squares, own = np.vecdot(counts, counts), np.empty(len(rows))
        for chromosome in range(1, 9):
            here = self.chromosome[rows] == chromosome
            own[here] = counts[here] @ (effects[here] @ counts[here])
        values[rng.random(len(values)) < design.missing] = np.nan
        return values, rows, np.array([counts @ mean.astype(np.float32), own]) / squares

    def drawn(self, seed: int) -> tuple[pd.DataFrame, list[str], list[tuple[np.ndarray, np.ndarray]]]:
        rng, names = np.random.default_rng(seed), [f"t{a}" for a in range(len(ARCHITECTURES))]
        traits = [self.draw(design, rng) for design in ARCHITECTURES.values()]
        table = self.table.assign(**{name: trait[0] for name, trait in zip(names, traits, strict=True)})
        return table, names, [trait[1:] for trait in traits]


def power(cohort: Cohort, _: int) -> list[str]:
    depth, rows, failures = cohort.analyse(cohort.table, list(EXPECTED)), [], []
    facts = json.loads((cohort.out / "null_model.json").read_text())["predictor"]
    for values, (trait, (least, split)) in zip(depth.T, EXPECTED.items(), strict=True):
        hits = np.sum(
            values[np.isin(cohort.variants.id, cohort.truth["variant_id"][cohort.truth["trait"] == trait])] > HIT
        )
        rows.append([trait, hits, split, f"{facts[trait]['held_out_r2']:.3f}", f"{facts[trait]['effective_n']:,}"])
        failures += [f"{trait}: {hits} hits"] * int(hits < max(least, split - np.sqrt(split)))
    print_table(["Trait", "Hits", "split", "Held-out R²", "Effective n"], rows)
    return failures


def drawn(cohort: Cohort, replicates: int) -> list[str]:
    nulls, sums = [], np.zeros((len(ARCHITECTURES), 2))
    for seed in range(replicates):
        table, names, truths = cohort.drawn(seed)
        nulls.append(np.nanmean(chdtri(1, 10 ** -cohort.analyse(table, names)[cohort.chromosome > 8]), axis=0))
        for a, (beta, (rows, (true, instrument))) in enumerate(zip(column(cohort.out, "beta").T, truths, strict=True)):
            sums[a] += instrument @ beta[rows], instrument @ true
    slopes, mean, error = sums[:, 0] / sums[:, 1], np.mean(nulls), np.std(nulls) / np.sqrt(np.size(nulls))
    rows = zip(ARCHITECTURES, np.mean(nulls, axis=0).round(3), slopes.round(3), strict=True)
    print_table(["Architecture", "Mean χ² without effects", "Slope"], [*rows, ["All", f"{mean:.3f} ({error:.3f})", ""]])
    failures = [f"{name}: slope" for name, slope in zip(ARCHITECTURES, slopes, strict=True) if abs(slope - 1) > 0.05]
    return failures + ["mean χ²"] * int(abs(mean - 1) > 0.03)


def split(cohort: Cohort, _: int) -> list[str]:
    table, names, truths = cohort.drawn(100)
    quarter = table[np.arange(len(table)) // 2 % 4 == 0]
    found = {model: cohort.analyse(quarter, names, model) for model in ("predictor", "split", "sparse")}
    hits = np.array([[np.sum(depth[rows, a] > HIT) for depth in found.values()] for a, (rows, _) in enumerate(truths)])
    print_table(
        [f"Hits in {len(quarter):,} people", *found],
        ([name, *row] for name, row in zip(ARCHITECTURES, hits, strict=True)),
    )
    return [
        f"{name}: fewer hits"
        for name, (ours, other, _) in zip(ARCHITECTURES, hits, strict=True)
        if ours < other - np.sqrt(other)
    ]


def sharing(cohort: Cohort, replicates: int) -> list[str]:
    """The traits have the same effects, and noise that correlates by a half. The stronger has more on 9 and 10."""
    rows, failures, others = [], [], np.flatnonzero(cohort.chromosome > 8)[::100]
    counts = calls.unpack(cohort.view.read(others), cohort.view.n_slots)[:, cohort.view.slots]
    for name, weak in {"h² 0.15": Architecture(500, 0.15), "10% cases": Architecture(500, 0.5, prevalence=0.1)}.items():
        found = np.zeros((2, 7))
        for seed in range(replicates // 2):
            strong = cohort.draw(Architecture(weak.causal, 0.6), np.random.default_rng(seed), 1)[0]
            values, causal, (true, instrument) = cohort.draw(weak, np.random.default_rng(seed), 2)
            table = cohort.table.assign(
                weak=values, strong=strong + np.random.default_rng(seed).normal(0, 0.15, len(others)) @ counts
            )
            for sums, traits in zip(found, (["weak"], ["weak", "strong"]), strict=True):
                chi2, beta = (
                    chdtri(1, 10 ** -np.minimum(cohort.analyse(table, traits)[:, 0], 300)),
                    column(cohort.out, "beta")[causal, 0],
                )
                r2 = json.loads((cohort.out / "null_model.json").read_text())["predictor"]["weak"]["held_out_r2"]
                nulls = chi2[cohort.chromosome > 8].mean(), chi2[others].mean()
                sums += np.array(
                    [
                        r2,
                        np.sum(chi2[causal] > chdtri(1, 5e-8)),
                        chi2[causal].mean(),
                        *nulls,
                        instrument @ beta,
                        instrument @ true,
                    ]
                ) / (replicates // 2)
        rows += [
            [name, fitted, *sums[:5].round(3), f"{sums[5] / sums[6]:.3f}"]
            for fitted, sums in zip(("alone", "together"), found, strict=True)
        ]
        if (
            found[1, 2] <= found[0, 2]
            or abs(found[1, 3] / found[0, 3] - 1) > 0.03
            or abs(found[1, 4] / found[0, 4] - 1) > 0.1
        ):
            failures.append(f"{name}: sharing")
        failures += [f"{name}: slope when sharing"] * int(abs(found[1, 5] / found[1, 6] - 1) > 0.05)
    print_table(["Trait", "Fitted", "R²", "Hits", "Causal χ²", "Null χ²", "At the other's loci", "Slope"], rows)
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["power", "drawn", "split", "sharing"])
    parser.add_argument("--replicates", type=int, default=8)
    options, parts = parser.parse_args(), {"power": power, "drawn": drawn, "split": split, "sharing": sharing}
    with tempfile.TemporaryDirectory() as name:
        cohort = Cohort(options.data, Path(name))
        conclude([failure for part in options.parts for failure in parts[part](cohort, options.replicates)])
