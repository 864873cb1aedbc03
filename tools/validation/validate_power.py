"""Power at 5e-8: the joint test beside its rivals, and the omnibus beside the better of the two tests that it joins.

    python tools/validation/validate_power.py [rivals] [three] [twenty] [--replicates 120] [--quick]

`rivals` has the four direction scenarios of section 3.5.2, and GEMMA's multivariate Wald test. The data follow the
dissertation's logistic setting 2, with 20,000 variants. Each replicate plants one variant for each scenario, explaining
1% of the variance of each trait that it affects; the others stand in for the setting's unobserved major variant.

That gives too few hits to tell whether the omnibus keeps 85% of the power. So `three` has 50 times the people, and 50
variants for each scenario that explain a fiftieth as much: the same non-centralities and covariance of traits.
`twenty` has 20 traits. Its weak effects are shown and not judged: there the two tests hardly overlap, so any
combination must double the p-value of one of them, which at low power costs over 15%.

--quick runs four replicates of `rivals` with 4,000 variants and no GEMMA. So few say little about power, so it
requires the mean -log10 p of the variants that affect binary traits to be ahead of the two other rivals'.
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd

from bcmap import Tests
from bcmap.simulation import Genome, PlantedVariant, Population, Traits, preset, simulate_study
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

DIRECTIONS = {
    "Same direction": (1, 1, 1),
    "Opposite direction": (1, 1, -1),
    "Only binary traits": (1, 1, 0),
    "Only the quantitative trait": (0, 0, 1),
}
BONFERRONI = "Bonferroni of single traits"
RIVALS = ("GEMMA", BONFERRONI, "All quantitative")
THRESHOLD = -np.log10(5e-8)
KEPT = 0.85  # Of the better test's power, by the omnibus.

Found = dict[str, np.ndarray]  # For each test, -log10 p of the planted variants.


def gemma(folder: Path, *arguments: str) -> None:
    subprocess.run(
        ["gemma", "-bfile", "study", "-outdir", ".", *arguments], cwd=folder, check=True, capture_output=True
    )


def gemma_p_values(folder: Path, study, ids: list[str]) -> np.ndarray:
    study.phenotypes[study.traits.trait_names].to_csv(folder / "traits.txt", sep=" ", header=False, index=False)
    covariates = study.phenotypes[study.traits.covariate_names].assign(intercept=1)
    covariates.to_csv(folder / "covariates.txt", sep=" ", header=False, index=False)
    inputs = ["-p", "traits.txt", "-c", "covariates.txt", "-snps", "planted.txt", "-n", "1", "2", "3"]
    if not (folder / "k.sXX.txt").is_file():
        gemma(folder, "-p", "traits.txt", "-gk", "2", "-o", "k")
    gemma(folder, *inputs, "-k", "k.sXX.txt", "-lmm", "1", "-o", "test")
    p_values = pd.read_csv(folder / "test.assoc.txt", sep="\t", index_col="rs")["p_wald"]
    return -np.log10(np.maximum(p_values[ids].to_numpy(), 1e-300))


def planted_p_values(folder: Path, study, store, **options) -> Found:
    ids, out = [variant.id for variant in study.truth.variants], folder / "out"
    (folder / "planted.txt").write_text("\n".join(ids) + "\n")
    fit(model_of(study, store, **options), out)
    scan(store, out, Tests(extract=folder / "planted.txt", jasper_below=0))
    order = pd.Index(column(out, "variant_id")).get_indexer(ids)
    joint, own, omnibus = (column(out, f"neg_log_10_p_{name}")[order] for name in ("value", "trait", "omnibus"))
    return {"Joint": joint, BONFERRONI: own.max(axis=1) - np.log10(own.shape[1]), "Omnibus": omnibus}


def one_replicate(folder: Path, study, store, with_gemma: bool) -> Found:
    found = planted_p_values(folder, study, store)
    found["split"] = found["Joint"]
    found["single"] = planted_p_values(folder, study, store, kinship_model="single")["Joint"]
    found["All quantitative"] = planted_p_values(folder, study, store, quantitative=study.traits.trait_names)["Joint"]
    ids = [variant.id for variant in study.truth.variants]
    return found | ({"GEMMA": gemma_p_values(folder, study, ids)} if with_gemma else {})


def judge_omnibus(runs: list[Found], titles: list[str], slack: float = 0) -> list[str]:
    """The planted variants take the scenarios in turn. A share may fall short by `slack` standard errors."""
    names, rows, failures = ("Joint", BONFERRONI, "Omnibus"), [], []
    for k, title in enumerate(titles):
        hits = [np.concatenate([run[name][k :: len(titles)] for run in runs]) > THRESHOLD for name in names]
        better = max(hits[:2], key=np.sum)
        share = hits[2].sum() / max(better.sum(), 1)
        error = np.linalg.norm(hits[2] - share * better) / max(better.sum(), 1)
        rows.append([title, f"{len(better):,}", *(f"{one.mean():.3f}" for one in hits), f"{share:.3f} ({error:.3f})"])
        if share + slack * error < KEPT and not title.endswith("weak"):
            failures.append(f"{title}: the omnibus has {share:.1%} of the better test's power")
    print_table(["Scenario", "Variants", *names, "Omnibus over the better (SE)"], rows)
    return failures


def large_study(population: Population, traits: Traits, replicates: int) -> list[Found]:
    """With the pedigrees' kinship and the sparse model, whose fits are quick."""
    study = simulate_study(population, Genome(n_variants=4000), replace(traits, polygenic="pedigree"), seed=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = make_store(study.genotypes, folder / "store")
        study.write(folder, genotypes=False)
        options = {"kinship_model": "sparse", "kinship": folder / "kinship.grm.sp"}
        return [planted_p_values(folder, study.replicate(seed), store, **options) for seed in range(replicates)]


def three_traits(scale: int = 50, replicates: int = 60) -> list[str]:
    population, _, traits = preset("logistic-2")
    planted = [PlantedVariant(share=0.01 / scale, signs=signs) for signs in DIRECTIONS.values()] * scale
    population = replace(population, n_samples=scale * population.n_samples)
    runs = large_study(population, replace(traits, planted=planted, major_variant_share=0), replicates)
    return judge_omnibus(runs, list(DIRECTIONS))


def twenty_traits(title: str, correlation: float, n: int = 16_000, replicates: int = 4) -> list[str]:
    """Half are binary. Effects are sized so that the better test finds a third to a half, or about a tenth if weak."""
    kinds, rng = ("binary", "quantitative") * 10, np.random.default_rng(1)
    unit = np.tile([1.7, 1], 10) / n  # The share that gives a trait's own test a non-centrality of about 1.
    one, ten = (31, 3.3) if correlation else (36, 5.5)
    scenarios = {"one": (1, one), "ten": (10, ten), "one, weak": (1, one * 2 / 3), "ten, weak": (10, ten * 2 / 3)}
    planted = [
        PlantedVariant(share=size * unit, signs=(rng.permutation(20) < affected) * rng.choice([-1, 1], 20))
        for affected, size in list(scenarios.values()) * 300
    ]
    traits = Traits(
        kinds=kinds, model="liability", prevalence=0.3, correlation=correlation, covariate_share=0.05, planted=planted
    )
    runs = large_study(Population(n_samples=n, family_share=0.3), traits, replicates)
    return judge_omnibus(runs, [f"20 {title} traits: {name}" for name in scenarios])


def rivals(replicates: int, quick: bool) -> list[str]:
    with_gemma = not quick and bool(shutil.which("gemma"))
    population, genome, traits = preset("logistic-2")
    planted = [PlantedVariant(share=0.01, signs=signs) for signs in DIRECTIONS.values()]
    traits = replace(traits, planted=planted, major_variant_share=0)
    study = simulate_study(population, replace(genome, n_variants=4000 if quick else 20_000), traits, seed=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = make_store(study.genotypes, folder / "store")
        write_plink(study.genotypes, folder / "study")
        runs = [one_replicate(folder, study.replicate(seed), store, with_gemma) for seed in range(replicates)]
    hits = {name: np.array([run[name] for run in runs]) > THRESHOLD for name in runs[0]}
    methods = [name for name in ("split", "single", *RIVALS) if name in hits]
    rows = [[title, *(f"{hits[name][:, k].mean():.2f}" for name in methods)] for k, title in enumerate(DIRECTIONS)]
    print_table(["Scenario", *methods], rows)
    if quick:
        means = {name: np.mean([run[name][:3] for run in runs]) for name in methods}
        return [f"not ahead of {name}" for name in methods[2:] if not means["split"] > means[name]]
    failures = ["gemma is not installed"] * ("GEMMA" not in hits)
    for k, (title, signs) in enumerate(DIRECTIONS.items()):
        behind = [name for name in methods[2:] if signs[0] and hits["split"][:, k].sum() <= hits[name][:, k].sum()]
        failures += [f"{title}: not ahead of {name}" for name in behind]
    if hits["split"].sum() < hits["single"].sum():
        failures.append("split found fewer variants than single")
    return failures + judge_omnibus(runs, list(DIRECTIONS), slack=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="rivals, three, twenty")
    parser.add_argument("--replicates", type=int, default=120, help="of `rivals`")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    parts = {
        "rivals": lambda: rivals(options.replicates, quick=False),
        "three": three_traits,
        "twenty": lambda: twenty_traits("uncorrelated", 0) + twenty_traits("correlated", 0.5),
    }
    if options.quick:
        conclude(rivals(4, quick=True))
    conclude([failure for name in options.parts or parts for failure in parts[name]()])


if __name__ == "__main__":
    main()
