"""What an analysis costs after 5% more samples, beside the first one, and how well it agrees with a fresh one.

    BIOBANK=FOLDER python tools/benchmarks/benchmark_append.py [analysis] [biobank] [matrix] [scan]

`analysis` has 100,000 people, or as many as the variable PEOPLE says. `biobank` needs the cohort that
tools/validation/validate_predictor.py uses. `matrix` needs 5 GB of memory.
"""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from benchmark_scan import scan_seconds
from timing import ALL_CORES, reference_study, run_parts, seconds

import bcmap
from bcmap.kinship.grm import compute_grm
from bcmap.kinship.markers import Markers
from bcmap.runtime.executor import executor_for
from bcmap.simulation import Genome
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import Samples, SourceOptions, Variants
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.plink_writer import write_plink
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from tests.support.stages import fit, make_store, model_of
from tools.commands import BCMAP, command
from tools.reporting import print_table

PEOPLE, BIOBANK = int(os.environ.get("PEOPLE", 100_000)), Path(os.environ.get("BIOBANK", "biobank")).absolute()
FIRST, ADDED = 20_000, 1000
KINSHIP_VARIANTS, SCAN_VARIANTS = 30_000, 100_000


@dataclass(frozen=True)
class People:
    """Some `members` of the samples of packed `rows`, as a source."""

    rows: np.ndarray
    table: Variants
    everyone: Samples
    members: np.ndarray
    encoding: calls.Encoding = "packed"

    @classmethod
    def of(cls, source) -> "People":
        size = source.n_variants
        rows = np.concatenate([source.genotypes(start, min(start + 1024, size)) for start in range(0, size, 1024)])
        return cls(rows, source.variants(0, size), source.samples, np.arange(len(source.samples)))

    def take(self, index: np.ndarray | slice) -> "People":
        return People(self.rows, self.table, self.everyone, self.members[index])

    @property
    def fingerprint(self) -> str:
        return f"{len(self.members)} samples from {self.members[0]}"

    description = fingerprint

    @property
    def samples(self) -> Samples:
        return self.everyone.take(self.members)

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    def variants(self, start: int, stop: int) -> Variants:
        return self.table.take(slice(start, stop))

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        return calls.pack(calls.hard_calls(self.rows[start:stop], self.members))


def write_waves(people: People, folder: Path) -> None:
    """`import.bed` and `append.bed`. One in 21 comes later, at random, so families span the two."""
    later = np.random.default_rng(0).permutation(len(people.members)) < len(people.members) // 21
    write_plink(people.take(~later), folder / "import")
    write_plink(people.take(later), folder / "append")


def write_study(n: int, m: int, folder: Path) -> list[str]:
    """The reference workload, with 500 causal markers that explain half of each trait. Returns the model's flags."""
    study, rng = reference_study(n + n // 20, m), np.random.default_rng(0)
    write_waves(people := People.of(study.genotypes), folder)
    genetic = rng.standard_normal((3, 500)) @ calls.hard_calls(people.rows[:: m // 500][:500], people.members)
    values = genetic / genetic.std(axis=1, keepdims=True) + rng.standard_normal(genetic.shape)
    study.phenotypes[["trait2", "trait3"]] = values[1:].T
    study.phenotypes["trait1"] = 1 * (values[0] > np.quantile(values[0], 0.8))
    study.phenotypes.to_csv(folder / "pheno.tsv", sep="\t", index=False, na_rep="NA", float_format="%.6g")
    covariates = ",".join(study.traits.covariate_names)
    return ["--pheno", "pheno.tsv", "--traits", "trait1,trait2,trait3", "--covariates", covariates]


def cpu_seconds(folder: Path, *arguments: object) -> float:
    """On one thread, as idle BLAS threads spin."""
    before = sum(os.times()[2:4])
    command([*BCMAP, *arguments, "--threads", "1"], folder)
    return sum(os.times()[2:4]) - before


def costs(folder: Path, model: list[str]) -> list[tuple[float, float]]:
    """Of storing and of fitting each wave, as whole commands. The fits are in `import` and `append`."""
    return [
        (
            cpu_seconds(folder, name, f"{name}.bed", "--store", "store"),
            cpu_seconds(folder, "fit", "--genotypes", "store", *model, "--out", name),
        )
        for name in ("import", "append")
    ]


def print_costs(found: list[tuple[float, float]]) -> None:
    rows = ([name, f"{a:.1f}", f"{b:.1f}"] for name, (a, b) in zip(("First", "After 5% more"), found, strict=True))
    print_table(["CPU seconds", "Storing", "Fit"], rows)
    print(f"The second time costs {sum(found[1]) / sum(found[0]):.1%} of the first.")


def compile_kernels(folder: Path) -> None:
    (small := folder / "small").mkdir()
    costs(small, write_study(4200, 2000, small))


def analysis(folder: Path) -> None:
    """Everything before the scan, under the default model. The aim is 20% at 100,000 people."""
    compile_kernels(folder)
    print_costs(costs(folder, write_study(PEOPLE, KINSHIP_VARIANTS, folder)))


def biobank(folder: Path) -> None:
    """With LD, siblings and two populations. The fresh analysis is of the same store without its earlier work."""
    compile_kernels(folder)
    write_waves(People.of(open_source([BIOBANK / "array.bed"], SourceOptions())), folder)
    model = ["--pheno", str(BIOBANK / "pheno.tsv"), "--traits", "height,ldl,asthma,crp,rare", "--covariates", "age,sex"]
    print_costs(costs(folder, model))
    shutil.rmtree(folder / "store" / "derived")
    cpu_seconds(folder, "fit", "--genotypes", "store", *model, "--out", "fresh")
    print_agreement(*(bcmap.scan(folder / name).load() for name in ("append", "fresh")))


def print_agreement(updated, fresh) -> None:
    truth, rows = pd.read_csv(BIOBANK / "truth.tsv", sep="\t"), []
    null = np.array([name.split(":")[0] in ("9", "10") for name in fresh["variant_id"].values])
    for trait in fresh["trait"].values:
        both = [one.sel(trait=trait) for one in (updated, fresh)]
        causal = np.isin(fresh["variant_id"].values, truth["variant_id"][truth["trait"] == trait])
        z = np.array([one["beta"] / one["standard_error"] for one in both])
        hits = (np.count_nonzero(one["neg_log_10_p_trait"].values[causal] > -np.log10(5e-8)) for one in both)
        slope = both[0]["beta"].values[causal] @ both[1]["beta"].values[causal] / np.sum(both[1]["beta"][causal] ** 2)
        figures = np.sqrt(np.nanmean((z[0] - z[1]) ** 2)), np.nanmax(np.abs(z[0] - z[1])), float(slope)
        means = ", ".join(f"{np.nanmean(one[null] ** 2):.3f}" for one in z)
        rows.append([trait, *(f"{value:.3f}" for value in figures), ", ".join(map(str, hits)), means])
    print_table(["Trait", "RMS of Δz", "Largest", "Slope", "Hits: updated, fresh", "Null mean χ²"], rows)


def matrix(folder: Path) -> None:
    """The dense relationship matrix, up to having it in memory. Its eigendecomposition is not incremental."""
    write_waves(People.of(reference_study(FIRST + ADDED, KINSHIP_VARIANTS).genotypes), folder)
    root, totals = folder / "store", []
    for name, storer in (("import", bcmap.import_genotypes), ("append", bcmap.append)):
        storing = seconds(lambda: storer(folder / f"{name}.bed", store=root, resources=ALL_CORES))  # noqa: B023
        store = Store.open(locate(root))
        with executor_for(ALL_CORES) as executor:
            arguments = store, Markers.of(store), np.argsort(store.samples().id), store.root / "derived", executor
            relating = seconds(lambda: compute_grm(*arguments))  # noqa: B023
        totals.append(storing + relating)
        print(f"{name} {storing:.1f} s, kinship {relating:.1f} s", flush=True)
    print(f"The append costs {totals[1] / totals[0]:.1%} of the first import and kinship; the aim is at most 20%.")


def scan(folder: Path) -> None:
    """The same 21,000 samples and null model, from one import and from an import and 20 appends of 50."""
    study, out = reference_study(FIRST + ADDED, 4000), folder / "out"
    study.write(folder, genotypes=False)
    markers = make_store(study.genotypes, folder / "markers", ALL_CORES)
    fit(model_of(study, markers, kinship_model="sparse", kinship=folder / "kinship.grm.sp", pcs=0), out, ALL_CORES)
    source = study.null_genotypes(Genome(n_variants=SCAN_VARIANTS, n_chromosomes=22))
    whole = People.of(source)
    first, later = whole.take(slice(FIRST)), map(whole.take, np.split(np.arange(FIRST, FIRST + ADDED), 20))
    single, grown = make_store(whole, folder / "single", ALL_CORES), make_store(first, folder / "grown", ALL_CORES)
    with executor_for(ALL_CORES) as executor:
        for part in later:
            grown = append(grown.root, Addition(part), executor)
    times = np.min([[scan_seconds(store, out, repeats=1) for store in (single, grown)] for _ in range(4)], axis=0)
    print(f"One import {times[0]:.2f} s; 20 appends {times[1]:.2f} s")
    print(f"The scan keeps {times[0] / times[1]:.0%} of its speed; the aim is at least 80%.")


if __name__ == "__main__":
    run_parts(__doc__, {"analysis": analysis, "biobank": biobank, "matrix": matrix, "scan": scan})
