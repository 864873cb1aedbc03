"""Judge `bcmap heritability --method reml` and `he`. tables.md has the results.

    python tools/validation/validate_heritability.py [--quick]

Simulations: the mean estimate is within 3.5 Monte Carlo errors and 0.01 of the truth, and the mean standard error is
within 0.05 + 3.5 / √(2R) of the estimates' spread over R replicates. REML in the ascertained sample is only reported.
The mice, where they and GEMMA are present: on the matrix of `gemma -gk 2`, h² and its standard error agree with its
`-lmm 1` to 0.0001. bcmap's own matrix scales each variant by 2f(1 - f), not by its variance, and is only reported.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

import bcmap
from bcmap.heritability import he, reml
from bcmap.heritability.problem import TraitData
from bcmap.heritability.scales import liability_factor
from bcmap.kinship.eigen import BlockEigen, DenseEigen, blocks_of
from bcmap.simulation import Population
from bcmap.simulation.pedigree import simulate_pedigree
from tools.reporting import MICE, conclude, print_table

H2 = 0.25
Draws = Iterator[np.ndarray]  # For each replicate: h² and its standard error, by REML and by regression.


def both(values: np.ndarray, covariates: np.ndarray, kinship, eigen, prevalence: float | None = None) -> np.ndarray:
    design = np.column_stack([np.ones(len(values)), covariates])
    problem = TraitData("trait", prevalence is not None, values, design, np.arange(len(values)))
    factor = 1 if prevalence is None else liability_factor(prevalence, values.mean())
    return factor * np.array(
        [(e.h2, e.h2_error) for e in (reml.estimate(problem, eigen), he.estimate(problem, kinship))]
    )


def in_pedigrees(rng: np.random.Generator) -> Draws:
    pedigree = simulate_pedigree(Population(n_samples=1984))
    kinship, factor = pedigree.kinship(), pedigree.kinship_factor
    eigen = BlockEigen.of(blocks_of(kinship))
    while True:
        covariates, (noise, effects) = rng.normal(size=(1984, 2)), rng.normal(size=(2, 1984))
        values = covariates.sum(axis=1) + H2**0.5 * (factor @ effects) + (1 - H2) ** 0.5 * noise
        yield both(values, covariates, kinship, eigen)


def genomic(genotypes: np.ndarray) -> tuple[np.ndarray, DenseEigen]:
    standardised = (genotypes - genotypes.mean(axis=0)) / genotypes.std(axis=0)
    kinship = standardised @ standardised.T / genotypes.shape[1]
    return kinship, DenseEigen.of(kinship.copy())


def unrelated(rng: np.random.Generator) -> Draws:
    genotypes = rng.binomial(2, 0.5, (1000, 2000)) * 2**0.5
    matrices = genomic(genotypes)
    while True:
        covariates = rng.normal(size=(1000, 10))
        values = genotypes @ rng.normal(0, (H2 / 2000) ** 0.5, 2000) + rng.normal(0, (1 - H2) ** 0.5, 1000)
        yield both(values + covariates.sum(axis=1), covariates, *matrices)


def ascertained(rng: np.random.Generator) -> Draws:
    """400 cases and 400 controls. Given liability, normal stand-ins for genotypes are normal, so none is rejected."""
    status, threshold = np.repeat([1.0, 0.0], 400), -ndtri(0.01)
    while True:
        effects, uniform = rng.normal(size=1000), rng.random(800)
        effects *= (H2 / (effects @ effects)) ** 0.5
        liability = np.where(status, -ndtri(0.01 * uniform), ndtri(ndtr(threshold) * uniform))
        genotypes = rng.normal(size=(800, 1000))
        genotypes += np.outer(liability - genotypes @ effects - rng.normal(0, (1 - H2) ** 0.5, 800), effects)
        yield both(status, np.empty((800, 0)), *genomic(genotypes), 0.01)


SCENARIOS: dict[str, tuple[Callable[[np.random.Generator], Draws], int]] = {
    "1,984 in pedigrees, 2 covariates": (in_pedigrees, 400),
    "1,000 unrelated, 2,000 variants, 10 covariates": (unrelated, 400),
    "400 cases and 400 controls, prevalence 1%, 1,000 variants": (ascertained, 100),
}


def simulations(share: float, failures: list[str]) -> Iterator[list[str]]:
    for seed, (title, (scenario, count)) in enumerate(SCENARIOS.items()):
        draws, count = scenario(np.random.default_rng(seed)), round(share * count)
        for method, (h2, error) in zip(
            ("reml", "he"), np.array([next(draws) for _ in range(count)]).transpose(1, 2, 0), strict=True
        ):
            spread = h2.std(ddof=1)
            biased = abs(h2.mean() - H2) > 3.5 * spread / count**0.5 + 0.01
            miscalibrated = abs(error.mean() / spread - 1) > 0.05 + 3.5 / (2 * count) ** 0.5
            if (biased or miscalibrated) and (method, scenario) != ("reml", ascertained):
                failures.append(f"{method}, {title}")
            yield [title, method, str(count), *(f"{value:.3f}" for value in (h2.mean(), spread, error.mean()))]


def beside_gemma(folder: Path, failures: list[str]) -> Iterator[list[str]]:
    table = pd.read_csv(MICE / "mice.pheno.tsv", sep="\t", index_col="IID")
    fam, bim = (pd.read_csv(MICE / f"mice.{end}", sep=r"\s+", header=None, dtype=str) for end in ("fam", "bim"))
    table, traits = table.loc[fam[1]], ["Obesity.BMI", "Biochem.HDL", "Obesity.BodyLength", "albino"]
    columns = [np.ones(len(table)), *table[traits].to_numpy().T]  # The first lets every mouse count for frequencies.
    pd.concat([fam.iloc[:, :5], pd.DataFrame(np.transpose(columns))], axis=1).to_csv(
        folder / "mice.fam", sep=" ", header=False, index=False, na_rep="NA"
    )
    np.savetxt(folder / "covariates", np.column_stack([columns[0], table["GENDER"] == "M"]))
    (folder / "autosomal").write_text("\n".join(bim[1][~bim[0].isin(["X", "23"])]) + "\n")
    (folder / "one").write_text(bim[1][0] + "\n")
    for end in ("bed", "bim"):
        shutil.copy(MICE / f"mice.{end}", folder)

    def gemma(*arguments: str) -> str:
        subprocess.run(["gemma", "-bfile", "mice", *arguments], cwd=folder, check=True, capture_output=True)
        return (folder / "output" / "result.log.txt").read_text()

    gemma("-gk", "2", "-maf", "0.05", "-snps", "autosomal")
    np.loadtxt(folder / "output" / "result.sXX.txt", np.float32)[np.tril_indices(len(fam))].tofile(folder / "k.grm.bin")
    fam[[0, 1]].to_csv(folder / "k.grm.id", sep=" ", header=False, index=False)
    for number, trait in enumerate(traits, 2):
        text = gemma("-k", "output/result.sXX.txt", "-c", "covariates", "-n", str(number), "-snps", "one", "-lmm", "1")
        theirs = [
            float(re.search(rf"## {name} in the null model = (\S+)", text)[1])
            for name in ("pve estimate", r"se\(pve\)")
        ]
        ours, options = [], {"method": "reml", "pheno": MICE / "mice.pheno.tsv", "trait": trait, "covariates": "GENDER"}
        for source in ({"kinship": folder / "k.grm.bin"}, {"genotypes": MICE / "mice.bed"}):
            found = bcmap.estimate_heritability(bcmap.Heritability(**options, **source), out=folder, overwrite=True)
            ours.append((found["h2"], found["h2_standard_error"]))
        if not np.allclose(ours[0], theirs, rtol=0, atol=1e-4):
            failures.append(f"{trait} differs from GEMMA")
        yield [trait, f"{found['n']:,}", *(f"{h2:.5f} ({error:.5f})" for h2, error in (theirs, *ours))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick, failures = parser.parse_args().quick, []
    with threadpool_limits(1):
        header = ["Scenario", "Method", "Replicates", "Mean h²", "Spread", "Mean standard error"]
        print_table(header, simulations(0.1 if quick else 1, failures))
    if not quick and MICE.is_dir() and shutil.which("gemma"):
        with tempfile.TemporaryDirectory() as folder:
            print_table(
                ["Trait", "Mice", "GEMMA", "bcmap, same matrix", "bcmap, own matrix"],
                beside_gemma(Path(folder), failures),
            )
    conclude(failures)


if __name__ == "__main__":
    main()
