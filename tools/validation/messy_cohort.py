"""Unrelated people with coalescent LD in three populations, batches with missing calls, and traits of every family.

A third of the variants are private to the batch that is a covariate, which has the most disease and the widest spread.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from coalescent import Merged
from messy_studies import BATCHES, Edited, family_lots
from r_regressions import YEARLY
from scipy.special import expit

from bcmap import Model, Tests
from bcmap.simulation import Genome, Population, simulate_study
from bcmap.simulation.outcomes import follow_up, levels
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.plink_writer import write_plink
from bcmap_storage.store.reader import Store
from tests.support.stages import fit, make_store, scan

TRAITS = ["skewed", "partial", "disease", "onset", "yearly", "grade"]
COVARIATES = ["batch", "second", "third", "marker"]
DEFINED = {"survival": ["onset=onset_exit:onset_event:onset_entry", "yearly=exit:event"], "ordinal": "grade"}
_TERMS = " + ".join(COVARIATES)
R_CALLS = {
    "disease": f"glm(disease == 2 ~ %s {_TERMS}, binomial, d)",
    "onset": f"coxph(Surv(onset_entry, onset_exit, onset_event) ~ %s {_TERMS}, d)",
    "yearly": YEARLY.format(_TERMS),
    "grade": f"clm(factor(grade) ~ %s {_TERMS}, data = d)",
}
_REGION = 2000  # `Coalescent` takes so many tested variants from each region.


@dataclass(frozen=True)
class MessyCohort:
    """Its `folder` also has the tested variants as PLINK files."""

    folder: Path
    markers: Store
    tested: Store
    counts: np.ndarray
    batch: np.ndarray
    people: pd.DataFrame

    @classmethod
    def of(cls, n: int, folder: Path) -> "MessyCohort":
        study = simulate_study(Population(n_samples=n, family_share=0, n_populations=1), Genome(n_variants=4000))
        batch = family_lots(study, BATCHES)
        merged = Merged().tested(study, study.null_genotypes(Genome(n_variants=_REGION)))

        def confine(counts: np.ndarray, start: int, _: np.random.Generator) -> np.ndarray:
            return np.where(((start + np.arange(len(counts))) % 3 == 0)[:, None], counts * (batch == 1), counts)

        tested = make_store(source := Edited(merged, confine), folder / "tested")
        view = tested.view(np.arange(n))
        counts = calls.to_float(view.read(np.arange(_REGION)), view.n_slots)[:, view.slots]
        write_plink(replace(source, edit=lambda some, start, _: counts[start : start + len(some)]), folder / "tested")
        population = np.digitize(np.arange(n), [int(0.6 * n), int(0.85 * n)])
        indicators = {"batch": 1 * (batch == 1), "second": 1 * (population == 1), "third": 1 * (population == 2)}
        people = study.phenotypes[["FID", "IID"]].assign(**indicators)
        return cls(folder, make_store(Merged().markers(study), folder / "markers"), tested, counts, batch, people)

    @property
    def common(self) -> np.ndarray:
        return np.flatnonzero(np.minimum(np.nansum(self.counts, axis=1), np.nansum(2 - self.counts, axis=1)) > 100)

    def ids(self, rows: np.ndarray) -> np.ndarray:
        return self.tested.variants.take(np.arange(_REGION)).id[rows]

    def drawn(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """One causal variant for each of `TRAITS`, its effect, and the table. A marginal estimate aims at that effect.

        A fifth of the people have an onset, and most have the event that is known only to the year.
        """
        size = len(TRAITS)
        rows, effects = rng.choice(self.common, size), rng.choice([-1.0, 1.0], size) * rng.uniform(0.5, 1.2, size)
        causal, n = self.counts[rows], len(self.batch)
        genetic = effects[:, None] * np.nan_to_num(causal - np.nanmean(causal, axis=1, keepdims=True))
        table = self.people.assign(marker=rng.lognormal(0, 0.6, n))
        risk = table[COVARIATES].to_numpy() @ [1.2, 0.6, -0.4, 0.2]
        exits, events, entries = follow_up(genetic[3] + risk, 0.2, rng)
        years, last = np.ceil(10 * (rng.exponential(size=n) / np.exp(genetic[4] + risk)) ** 0.5), rng.integers(6, 14, n)
        return (
            rows,
            effects,
            table.assign(
                skewed=genetic[0] + rng.lognormal(0, 0.6, n) * np.array([1, 3, 1])[self.batch] + table["third"],
                partial=np.where(rng.random(n) < 0.5 * table["batch"], np.nan, genetic[1] + rng.normal(size=n)),
                disease=1 + (rng.random(n) < expit(genetic[2] - 2.5 + 2 * table["batch"] + table["second"])),
                **{"onset_exit": exits, "onset_event": events.astype(int), "onset_entry": entries},
                **{"entry": 0, "exit": np.minimum(years, last), "event": 1 * (years <= last)},
                grade=levels(genetic[5] + risk, (70, 20, 7, 3), rng),
            ),
        )

    def analysed(self, table: pd.DataFrame, rows: np.ndarray, **options: object) -> Path:
        """The output folder of a joint analysis of the variants `rows`."""
        table.to_csv(self.folder / "table.tsv", sep="\t", index=False, na_rep="NA")
        (self.folder / "wanted.txt").write_text("\n".join(self.ids(np.unique(rows))) + "\n")
        options |= {"traits": TRAITS, "covariates": COVARIATES, "kinship_model": "sparse", **DEFINED}
        fit(Model(genotypes=str(self.markers.root), pheno=self.folder / "table.tsv", **options), self.folder / "out")
        scan(self.tested, self.folder / "out", Tests(extract=self.folder / "wanted.txt"))
        return self.folder / "out"
