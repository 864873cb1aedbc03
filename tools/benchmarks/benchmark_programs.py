"""Whole analyses from PLINK files, start-up included, beside GEMMA and BOLT-LMM (Debian's gemma and bolt-lmm).

python tools/benchmarks/benchmark_programs.py [mice] [cohort]
"""

import shutil
from pathlib import Path

import _repository  # noqa: F401
import pandas as pd
from timing import THREADS, run_parts

from bcmap.simulation import Genome, Population, Traits, simulate_study
from tools.commands import BCMAP, command
from tools.reporting import MICE, print_table


def gemma_seconds(folder: Path, prefix: Path, traits: pd.DataFrame, covariates: pd.DataFrame) -> float:
    """`-gk 2`, then the multivariate score test."""
    traits.to_csv(folder / "traits.txt", sep=" ", header=False, index=False, na_rep="NA")
    covariates.assign(intercept=1).to_csv(folder / "covariates.txt", sep=" ", header=False, index=False)
    common = ["gemma", "-bfile", prefix, "-p", "traits.txt", "-outdir", "."]
    test = ["-k", "k.sXX.txt", "-c", "covariates.txt", "-lmm", 3, "-n", 1, 2, 3, "-o", "test"]
    return command([*common, "-gk", 2, "-o", "k"], folder)[0] + command([*common, *test], folder)[0]


def bcmap_seconds(folder: Path, *arguments: object) -> float:
    """The better of two runs into an empty folder, so that compiling the kernels does not count."""
    times = []
    for _ in range(2):
        shutil.rmtree(folder / "out", ignore_errors=True)
        times.append(command([*BCMAP, "run", *arguments, "--out", "out"], folder)[0])
    return min(times)


def mice(folder: Path) -> None:
    traits, table = ["albino", "Biochem.HDL", "Obesity.BMI"], pd.read_csv(MICE / "mice.pheno.tsv", sep="\t")
    files = ["--genotypes", MICE / "mice.bed", "--pheno", MICE / "mice.pheno.tsv"]
    model = [*files, "--traits", ",".join(traits), "--covariates", "GENDER"]
    times = {
        "bcmap, single, complete cases": bcmap_seconds(folder, *model, "--kinship-model", "single", "--complete-cases"),
        "bcmap, defaults": bcmap_seconds(folder, *model),
        "GEMMA": gemma_seconds(folder, MICE / "mice", table[traits], (table[["GENDER"]] == "M").astype(int)),
    }
    print_table(["Mice", "Seconds"], ((name, f"{value:.1f}") for name, value in times.items()))


def cohort(folder: Path) -> None:
    traits = Traits(kinds=("binary", "quantitative", "quantitative"))
    study = simulate_study(
        Population(n_samples=4000, family_share=0.3), Genome(n_variants=20_000, n_chromosomes=22), traits
    )
    study.write(folder)
    names, covariates = traits.trait_names, traits.covariate_names
    model = [
        "--genotypes",
        "study.bed",
        "--pheno",
        "phenotypes.tsv",
        "--traits",
        ",".join(names),
        "--covariates",
        ",".join(covariates),
    ]
    bolt = ["bolt", "--bfile=study", "--phenoFile=phenotypes.tsv", "--covarFile=phenotypes.tsv", "--lmmInfOnly"]
    bolt += [*(f"--qCovarCol={name}" for name in covariates), f"--numThreads={THREADS}", "--statsFile=bolt.txt"]
    times = {
        "bcmap, split": bcmap_seconds(folder, *model, "--kinship-model", "split"),
        "bcmap, sparse": bcmap_seconds(folder, *model, "--kinship-model", "sparse"),
        "GEMMA": gemma_seconds(folder, folder / "study", study.phenotypes[names], study.phenotypes[covariates]),
        "BOLT-LMM, a run for each trait": sum(command([*bolt, f"--phenoCol={name}"], folder)[0] for name in names),
    }
    print_table(["4,000 x 20,000", "Seconds"], ((name, f"{value:.1f}") for name, value in times.items()))


if __name__ == "__main__":
    run_parts(__doc__, {"mice": mice, "cohort": cohort})
