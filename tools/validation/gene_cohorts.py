"""Cohorts with genes to plant effects in: that of make_biobank.py, and a small one that needs no files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from coalescent_genes import Library
from screened_genes import STEPS, Deal

import bcmap
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.gene_data import MASKS, Carriers, numbered_genes, write_genes
from tests.support.stages import ONE_THREAD, fit, make_store, scan


@dataclass(frozen=True)
class Cohort:
    """`table` has the people's age and sex. `variants` has an id, gene, kind and chromosome for rows of `exome`."""

    folder: Path
    markers: Store
    exome: Store
    table: pd.DataFrame
    variants: pd.DataFrame
    options: dict[str, Any]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Allele counts (variants, samples)."""
        view = self.exome.view(np.arange(len(self.table)))
        return calls.unpack(view.read(np.asarray(rows)), view.n_slots)[:, view.slots].astype(float)

    def fit(self, traits: dict[str, np.ndarray]) -> None:
        names = {"pheno": self.table.assign(**traits), "traits": list(traits), "covariates": "age,sex"}
        model = bcmap.Model(genotypes=str(self.markers.root), kinship_model="sparse", **names, **self.options)
        fit(model, self.folder / "out")

    def scan(self, masks: dict[str, str] = MASKS, **options: Any) -> Path:
        """Returns the output folder."""
        tests = bcmap.Tests(**write_genes(self.folder, self.variants, masks), jasper_below=0, **options)
        scan(self.exome, self.folder / "out", replace(tests, leave_out_below=0))
        return self.folder / "out"


def biobank(data: Path, folder: Path, rng: np.random.Generator) -> Cohort:
    """A gene is 50 kb. Of its variants that are not on the array, a tenth are `lof` and four tenths `missense`."""
    for name in ("array", "all"):
        bcmap.import_genotypes(data / f"{name}.bed", store=folder / name, resources=ONE_THREAD)
    markers, exome = (Store.open(locate(folder / name)) for name in ("array", "all"))
    common, found = (store.variants.take(np.arange(len(store.variants))) for store in (markers, exome))
    genes = [f"G{contig}_{position // 50_000}" for contig, position in zip(found.contig, found.position, strict=True)]
    variants = pd.DataFrame({"id": found.id, "gene": genes, "chromosome": found.contig.astype(int)})
    variants = variants[~variants["id"].isin(common.id)]
    variants = variants.assign(kind=rng.choice(["lof", "missense", "synonymous"], len(variants), p=[0.1, 0.4, 0.5]))
    table = pd.read_csv(data / "pheno.tsv", sep="\t", usecols=["FID", "IID", "age", "sex"])
    return Cohort(folder, markers, exome, table, variants.drop_duplicates("id"), {})


def unrelated(people: int, genes: int, folder: Path, rng: np.random.Generator, commonest: float = 0.012) -> Cohort:
    """Independent coalescent genes, labelled with ten chromosomes, in people who are known to be unrelated."""
    population = Population(n_samples=people, family_share=0, n_populations=1)
    study = simulate_study(population, Genome(n_variants=1000), Traits(polygenic="pedigree"))
    study.write(folder, genotypes=False)
    library = Library.of([people], genes, commonest=commonest)
    counts, rows, sizes = Deal.of(library, study.pedigree, genes * STEPS, rng).genotypes(np.arange(genes) * STEPS)
    return Cohort(
        folder,
        make_store(study.genotypes, folder / "array"),
        make_store(Carriers(study.pedigree.samples, counts), folder / "all"),
        study.phenotypes[["FID", "IID"]].assign(age=rng.normal(55, 8, people), sex=rng.integers(2, size=people)),
        numbered_genes(sizes, library.kinds[rows]).assign(
            chromosome=np.repeat(1 + np.arange(genes) * 10 // genes, sizes)
        ),
        {"kinship": folder / "kinship.grm.sp", "pcs": 0},
    )
