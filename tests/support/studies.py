"""Small studies held in memory, which tests can alter, write as files, import and analyse."""

import gzip
from dataclasses import dataclass, fields, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bcmap
from bcmap.runtime.budget import Budget
from bcmap.runtime.executor import Executor
from bcmap.simulation import Genome, PlantedSet, PlantedVariant, Population, Traits, simulate_study
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.sources.plink_writer import write_plink
from bcmap_storage.store.writer import import_genotypes

SERIAL = Executor(1, Budget(4 << 30))
PUBLISHED = {"kinship_model": "single", "complete_cases": True}


@dataclass(frozen=True, eq=False)
class MemorySource:
    """A `GenotypeSource` over `counts`, which has the shape (variants, samples) and NaN where missing."""

    counts: np.ndarray
    samples: Samples
    table: Variants
    encoding: calls.Encoding = "packed"
    description: str = "genotypes in memory"

    @classmethod
    def of(cls, counts, encoding="packed"):
        m, n = counts.shape
        ids = np.array([f"s{i}" for i in range(n)], object)
        one, a, g = (np.full(m, text, object) for text in "1AG")
        table = Variants(one, 100 * np.arange(1, m + 1), np.array([f"v{i}" for i in range(m)], object), a, g)
        return cls(counts, Samples(ids, ids, (np.arange(n) % 3).astype(np.int8)), table, encoding)

    @property
    def fingerprint(self):
        return fingerprint(self.counts, self.samples.id, self.table.id, self.encoding)

    @property
    def n_variants(self):
        return len(self.counts)

    def variants(self, start, stop):
        return self.table.take(slice(start, stop))

    def genotypes(self, start, stop):
        return calls.from_float(self.counts[start:stop], self.encoding)

    def take_samples(self, index):
        return replace(self, counts=self.counts[:, index], samples=self.samples.take(index))

    def take_variants(self, index):
        return replace(self, counts=self.counts[index], table=self.table.take(index))

    def write(self, prefix):
        """As a PLINK fileset. Returns the name of the .bed."""
        write_plink(self, prefix)
        return f"{prefix}.bed"

    def stored(self, root):
        return import_genotypes(self, locate(root), SERIAL)


def imputed_counts(n_variants, n_samples, rng, steps=255):
    """Dosages in 1/`steps`, as stored. Variants are rare or common, and certain, uncertain or missing."""
    shape, column = (n_variants, n_samples), (n_variants, 1)
    counts = rng.binomial(2, rng.choice([0, 0.002, 0.03, 0.4], column), shape).astype(float)
    doubt = (
        np.ceil(steps * rng.beta(0.4, 3, shape)) / steps * (rng.random(shape) < rng.choice([0, 0.01, 0.2, 1], column))
    )
    counts = np.abs(counts - doubt)
    counts = np.where(rng.random(column) < 0.5, counts, 2 - counts)
    counts[rng.random(shape) < rng.choice([0, 0, 0.01, 0.6], column)] = np.nan
    return np.rint(counts * calls.DOSAGE_SCALE) / calls.DOSAGE_SCALE


def random_counts(n_variants, n_samples, *, seed=0, missing=0.05, encoding="packed"):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, rng.random((n_variants, 1)), (n_variants, n_samples)).astype(float)
    if encoding == "dosage":
        blurred = np.clip(counts + rng.normal(0, 0.1, counts.shape), 0, 2)
        counts = np.rint(blurred * calls.DOSAGE_SCALE) / calls.DOSAGE_SCALE
    counts[rng.random(counts.shape) < missing] = np.nan
    return counts


@dataclass(frozen=True, eq=False)
class SmallStudy:
    """`phenotypes` is in the order of the source's samples. `sets` gives each set's range of rows."""

    source: MemorySource
    phenotypes: pd.DataFrame
    traits: list[str]
    covariates: list[str]
    sets: dict[str, range]

    def write(self, folder):
        """Write study.bed, .bim and .fam, phenotypes.tsv and sets.tsv. Returns the options that analyse them."""
        folder = Path(folder)
        genotypes = self.source.write(folder / "study")
        self.phenotypes.to_csv(folder / "phenotypes.tsv", sep="\t", index=False, na_rep="NA")
        contig, position = self.source.table.contig, self.source.table.position
        lines = [f"{contig[r[0]]}\t{position[r[0]]}\t{position[r[-1]]}\t{name}\n" for name, r in self.sets.items()]
        (folder / "sets.tsv").write_text("".join(lines))
        return {
            "genotypes": genotypes,
            "pheno": str(folder / "phenotypes.tsv"),
            "traits": self.traits,
            "covariates": self.covariates,
            "sets": str(folder / "sets.tsv"),
        }


def small_study(kinds=("binary", "binary", "quantitative"), *, n_samples=336, missing_traits=0.03, seed=1):
    """Pedigrees with 1,500 variants on 1, 2, 3 and X, with LD, rare variants, missing calls and planted signals.

    The sets overlap, and some cross the chunks of 256 variants. `wide` and `signal` are large enough to be sketched.
    """
    genome = Genome(n_variants=1500, n_chromosomes=4, ld=0.5, rare_share=0.15, missing_rate=0.02, set_size=25)
    signs = tuple((-1) ** a for a in range(len(kinds)))
    planted = [PlantedVariant(share=0.06, signs=signs, index=40), PlantedSet(share=0.12, signs=signs, index=16)]
    traits = Traits(kinds=kinds, prevalence=0.35, logit_variance=2, missing_rate=missing_traits, planted=planted)
    study = simulate_study(Population(n_samples=n_samples), genome, traits, seed=seed)
    table = study.genotypes.variants(0, genome.n_variants)
    table = replace(table, contig=np.where(table.contig == "4", "X", table.contig))
    counts = calls.to_float(study.genotypes.genotypes(0, genome.n_variants), n_samples)
    sets = {
        "one": range(40, 41),
        "crossing": range(245, 265),
        "overlapping": range(255, 275),
        "signal": range(385, 445),
        "inside": range(400, 425),
        "wide": range(760, 1060),
        "on_x": range(1275, 1285),
    }
    source = MemorySource(counts, study.genotypes.samples, table)
    return SmallStudy(source, study.phenotypes, list(traits.trait_names), list(traits.covariate_names), sets)


def analyse(out, *, threads=1, overwrite=False, **options):
    """`bcmap.run` without the report, for any fields of `Model` and `Tests`. The results are loaded."""
    tests = {field.name: options.pop(field.name) for field in fields(bcmap.Tests) if field.name in options}
    model, resources = bcmap.Model(**options), bcmap.Resources(threads=threads)
    with mock.patch("bcmap.report.write_report"):
        return bcmap.run(model, out=out, tests=bcmap.Tests(**tests), resources=resources, overwrite=overwrite).load()


def flags(**options):
    """Options as arguments of the command line."""
    arguments = []
    for name, value in options.items():
        arguments.append("--" + name.replace("_", "-"))
        if value is not True:
            arguments.append(",".join(value) if isinstance(value, list) else str(value))
    return arguments


def read_tsv(path):
    return pd.read_csv(path, sep="\t", na_values="NA", keep_default_na=False, dtype={"chromosome": str})


def content(path):
    """A file's bytes, decompressed if it is gzipped: ISA-L does not always compress the same text to the same bytes."""
    data = locate(path).read()
    return gzip.decompress(data) if locate(path).name.endswith(".gz") else data
