"""Power at 5e-8 in the four direction scenarios of section 3.5.2, beside GEMMA's multivariate Wald test.

The data follow the dissertation's logistic setting 2, with 20,000 variants. Each replicate plants one variant for each
scenario, explaining 1% of the variance of each trait that it affects; the others stand in for the setting's unobserved
major variant.

    python tools/validation/validate_power.py [--replicates 120] [--quick]

--quick runs four replicates with 4,000 variants and no GEMMA. So few say little about power, so it requires the mean
-log10 p of the variants that affect binary traits to be ahead of the two other rivals'.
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
from bcmap.simulation import PlantedVariant, preset, simulate_study
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

DIRECTIONS = {
    "Same direction": (1, 1, 1),
    "Opposite direction": (1, 1, -1),
    "Only binary traits": (1, 1, 0),
    "Only the quantitative trait": (0, 0, 1),
}
RIVALS = ("GEMMA", "Bonferroni of single traits", "All quantitative")
THRESHOLD = -np.log10(5e-8)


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


def one_replicate(folder: Path, study, store, with_gemma: bool) -> dict[str, np.ndarray]:
    ids, out = [variant.id for variant in study.truth.variants], folder / "out"
    (folder / "planted.txt").write_text("\n".join(ids) + "\n")
    found = {}
    for name, options in (
        ("split", {}),
        ("single", {"kinship_model": "single"}),
        ("All quantitative", {"quantitative": study.traits.trait_names}),
    ):
        fit(model_of(study, store, **options), out)
        scan(store, out, Tests(extract=folder / "planted.txt"))
        order = [column(out, "variant_id").tolist().index(name) for name in ids]
        found[name] = column(out, "neg_log_10_p_value")[order]
        if name == "split":
            found["Bonferroni of single traits"] = column(out, "neg_log_10_p_trait")[order].max(axis=1) - np.log10(3)
    return found | ({"GEMMA": gemma_p_values(folder, study, ids)} if with_gemma else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=120)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    replicates, with_gemma = (4, False) if options.quick else (options.replicates, bool(shutil.which("gemma")))
    population, genome, traits = preset("logistic-2")
    planted = [PlantedVariant(share=0.01, signs=signs) for signs in DIRECTIONS.values()]
    traits = replace(traits, planted=planted, major_variant_share=0)
    study = simulate_study(population, replace(genome, n_variants=4000 if options.quick else 20_000), traits, seed=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = make_store(study.genotypes, folder / "store")
        write_plink(study.genotypes, folder / "study")
        runs = [one_replicate(folder, study.replicate(seed), store, with_gemma) for seed in range(replicates)]
    hits = {name: np.array([run[name] for run in runs]) > THRESHOLD for name in runs[0]}
    methods = [name for name in ("split", "single", *RIVALS) if name in hits]
    rows = [[title, *(f"{hits[name][:, k].mean():.2f}" for name in methods)] for k, title in enumerate(DIRECTIONS)]
    print_table(["Scenario", *methods], rows)
    if options.quick:
        means = {name: np.mean([run[name][:3] for run in runs]) for name in methods}
        conclude([f"not ahead of {name}" for name in methods[2:] if not means["split"] > means[name]])
    failures = ["gemma is not installed"] * ("GEMMA" not in hits)
    for k, (title, signs) in enumerate(DIRECTIONS.items()):
        behind = [name for name in methods[2:] if signs[0] and hits["split"][:, k].sum() <= hits[name][:, k].sum()]
        failures += [f"{title}: not ahead of {name}" for name in behind]
    if hits["split"].sum() < hits["single"].sum():
        failures.append("split found fewer variants than single")
    conclude(failures)


if __name__ == "__main__":
    main()
