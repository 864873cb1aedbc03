"""Write the cohort on which power is measured: coalescent LD, two populations, siblings, genes, and a known truth.

    python tools/validation/make_biobank.py FOLDER

Its 20,000 people take about 5 CPU minutes and several GB. They have 158,252 variants, of which 23,028 are
on the array. Another version of msprime may give another cohort. Chromosomes 9 and 10 have no effects.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import msprime
import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed
from scipy import stats

CHROMOSOMES, WITH_EFFECTS = 10, 8
BLOCKS, BLOCK_LENGTH = 24, 250_000  # Blocks recombine freely, as at hotspots.
GENE_LENGTH = 50_000
TRAITS = {  # Causal variants, heritability, and the prevalence of a binary trait.
    "height": (1500, 0.6, None),
    "ldl": (150, 0.4, None),
    "asthma": (500, 0.5, 0.2),
    "rare": (500, 0.5, 0.01),
    "crp": (500, 0.3, None),
}


def haplotypes(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and founders' alleles. The populations split recently and grew, so most variants are rare."""
    demography = msprime.Demography()
    for name in "AB":
        demography.add_population(name=name, initial_size=2e5, growth_rate=0.012)
    demography.add_population(name="old", initial_size=1e4)
    demography.add_population_split(time=250, derived=["A", "B"], ancestral="old")
    sizes = {"A": n * 4 // 5, "B": n - n * 4 // 5}
    trees = msprime.sim_ancestry(
        sizes, demography=demography, sequence_length=BLOCK_LENGTH, recombination_rate=1e-8, random_seed=seed
    )
    trees = msprime.sim_mutations(trees, rate=2.5e-9, model=msprime.BinaryMutationModel(), random_seed=seed)
    return trees.sites_position.astype(int) + 1, trees.genotype_matrix().astype("i1")


def blocks(n: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chromosomes, positions and minor allele counts. A fifth of the people are siblings, who replace their parents."""
    pairs = n // 10
    first = np.argsort(rng.random(n // 2))[:pairs] * 2
    for chromosome in range(1, CHROMOSOMES + 1):
        for block in range(BLOCKS):
            if block % 4 == 0:
                source = np.arange(2 * n).reshape(n, 2)
                for child in (0, 1):
                    for parent in (0, 1):
                        source[first + child, parent] = 2 * (first + parent) + rng.integers(2, size=pairs)
            positions, alleles = haplotypes(n, chromosome * BLOCKS + block)
            calls = alleles[:, source[:, 0]] + alleles[:, source[:, 1]]
            count = calls.sum(axis=1, dtype="i8")
            keep = np.minimum(count, 2 * n - count) >= 3
            minor = np.where(count[:, None] > n, 2 - calls, calls)
            yield np.full(keep.sum(), chromosome), positions[keep] + block * BLOCK_LENGTH, minor[keep]


def write_cohort(folder: Path, n: int) -> None:
    """The filesets `all` and `array`, `pheno.tsv`, and the causal variants in `truth.tsv`."""
    rng, people = np.random.default_rng(1), [f"s{i}" for i in range(n)]
    chromosome, position, calls = map(np.concatenate, zip(*blocks(n, rng), strict=True))
    ids = np.array([f"{c}:{p}" for c, p in zip(chromosome, position, strict=True)])
    on_array = calls.sum(axis=1, dtype="i8") / (2 * n) > 0.02
    for name, rows in ("all", slice(None)), ("array", on_array):
        labels = {"fid": people, "iid": people, "sid": ids[rows], "chromosome": chromosome[rows].astype(str)}
        labels |= {"bp_position": position[rows], "cm_position": position[rows] * 2e-6}
        labels |= {"allele_1": ["A"] * len(ids[rows]), "allele_2": ["G"] * len(ids[rows])}
        to_bed(folder / f"{name}.bed", calls[rows].T, properties=labels)
    ancestry, age, sex = (np.arange(n) >= n * 4 // 5).astype(int), rng.normal(55, 8, n), rng.integers(2, size=n)
    table, truth = {"FID": people, "IID": people, "age": age.round(1), "sex": sex, "ancestry": ancestry}, []
    for name, (n_causal, h2, prevalence) in TRAITS.items():
        causal = rng.choice(np.flatnonzero(on_array & (chromosome <= WITH_EFFECTS)), n_causal, replace=False)
        genetic = stats.zscore(rng.normal(size=n_causal) @ stats.zscore(calls[causal].astype("f4"), axis=1))
        y = h2**0.5 * genetic + (1 - h2) ** 0.5 * rng.normal(size=n) + 0.02 * (age - 55) + 0.2 * sex + 0.3 * ancestry
        if prevalence:
            y = (y > np.quantile(y, 1 - prevalence)).astype(int)
        table[name] = np.exp(y) if name == "crp" else y
        truth += [(name, variant) for variant in ids[causal]]
    pd.DataFrame(table).to_csv(folder / "pheno.tsv", sep="\t", index=False, float_format="%.5g")
    pd.DataFrame(truth, columns=["trait", "variant_id"]).to_csv(folder / "truth.tsv", sep="\t", index=False)


def write_genes(folder: Path) -> None:
    """regenie's files for the variants that are not on the array, and a trait on which every sixth gene acts.

    All its loss-of-function variants and a third of its missense ones act in one direction, if their MAF is below 0.1%.
    """
    rng, bed = np.random.default_rng(2), open_bed(folder / "all.bed")
    rare = pd.DataFrame({"id": bed.sid, "chromosome": bed.chromosome.astype(int), "position": bed.bp_position})
    rare = rare[~rare.id.isin(set(open_bed(folder / "array.bed").sid))].copy()
    rare["gene"] = "G" + rare.chromosome.astype(str) + "_" + (rare.position // GENE_LENGTH).astype(str)
    rare["kind"] = rng.choice(["lof", "missense", "synonymous"], len(rare), p=[0.1, 0.4, 0.5])
    rare = rare.drop_duplicates("id")
    genes = list(rare.groupby("gene", sort=False))
    rare[["id", "gene", "kind"]].to_csv(folder / "anno.txt", sep=" ", header=False, index=False)
    (folder / "masks.txt").write_text("lof lof\ncoding lof,missense\n")
    lines = [f"{name} {g.chromosome.iloc[0]} {g.position.iloc[0]} {','.join(g.id)}\n" for name, g in genes]
    (folder / "sets.txt").write_text("".join(lines))
    planted = [(name, gene) for name, gene in genes[::6] if gene.chromosome.iloc[0] <= WITH_EFFECTS]
    genetic = np.zeros(bed.iid_count)
    for _, gene in planted:
        acts = (gene.kind == "lof") | (gene.kind == "missense") & (rng.random(len(gene)) < 1 / 3)
        calls = bed.read(np.s_[:, gene.index[acts]], dtype="f4")
        burden = calls[:, calls.mean(axis=0) < 0.002].sum(axis=1)
        genetic += (burden - burden.mean()) / burden.std() * (60 / bed.iid_count) ** 0.5
    level = genetic + (1 - genetic.var()) ** 0.5 * rng.normal(size=bed.iid_count)
    table = pd.DataFrame({"FID": bed.iid, "IID": bed.iid, "level": level})
    table.to_csv(folder / "gene_traits.txt", sep=" ", index=False)
    (folder / "planted.txt").write_text("".join(f"{name}\n" for name, _ in planted))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    write_cohort(folder, 20_000)
    write_genes(folder)
