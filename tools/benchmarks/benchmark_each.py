"""--each at 50,000 people: half the traits are binary, and each lacks its own 20% of the people.

    python tools/benchmarks/benchmark_each.py [scan] [thousand] [--avx2] [--keep DIR]

`scan` times 64 traits beside the float32 GEMM bound for one column a trait. `thousand` is a whole command with 1,000
traits under --memory 4GB.
"""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from timing import ALL_CORES, THREADS, gemm_bound, reference_study, run_parts, seconds

from bcmap import Tests
from bcmap.pipeline.each_scanning import scan_each
from bcmap.results.folder import OutputFolder
from bcmap.runtime.executor import executor_for
from bcmap.simulation import Genome
from bcmap_storage.locations import locate
from tests.support.stages import fit, make_store, model_of
from tools.commands import BCMAP, command
from tools.reporting import print_table

N, MARKERS = 50_000, 8000


def prepared(folder: Path, n_traits: int):
    """A study whose markers and `traits.parquet` are in `folder`. The traits depend on kinship and a covariate."""
    study, rng = reference_study(N, MARKERS), np.random.default_rng(0)
    if not (folder / "traits.parquet").exists():
        study.write(folder, genotypes=False)
        table, factor, traits = (
            study.phenotypes.drop(columns=study.traits.trait_names),
            study.pedigree.kinship_factor,
            {},
        )
        for k in range(n_traits):
            values = 0.6 * factor @ rng.standard_normal(factor.shape[1]) + rng.standard_normal(N)
            values += rng.normal(0, 0.3) * table[study.traits.covariate_names[0]].to_numpy()
            if k % 2:
                values = 1.0 * (values > np.quantile(values, 1 - rng.uniform(0.02, 0.3)))
            traits[f"t{k}"] = np.where(rng.random(N) < 0.2, np.nan, values.round(4))
        pd.concat([table, pd.DataFrame(traits, table.index)], axis=1).to_parquet(folder / "traits.parquet")
    return study, make_store(study.genotypes, folder / "markers", ALL_CORES)


def scan(folder: Path, n_traits: int = 64) -> None:
    (study, markers), out, rows = prepared(folder, n_traits), folder / "out", []
    options = {"pheno": folder / "traits.parquet", "kinship": folder / "kinship.grm.sp", "kinship_model": "sparse"}
    fit(model_of(study, markers, traits="all", each=True, **options), out, ALL_CORES)
    common, bound = Genome(n_variants=131_072, n_chromosomes=2), 16 * gemm_bound(THREADS)
    for title, genome in {
        "Common": common,
        "MAF 0.01% to 1%": replace(common, frequencies=(1e-4, 0.01), log_uniform=True),
    }.items():
        store = make_store(study.null_genotypes(genome), folder / title, ALL_CORES)

        def once(store=store) -> None:
            shutil.rmtree(out / "results.zarr", ignore_errors=True)
            with executor_for(ALL_CORES) as executor:
                scan_each(store, Tests(), OutputFolder(locate(out)), executor, overwrite=True)

        speed = n_traits * N * genome.n_variants / (elapsed := seconds(once))
        rows.append((title, f"{elapsed:.1f}", f"{speed / N / 1e6:.2f}", f"{speed / bound:.2f}"))
    print_table(["Variants", "Seconds", "M tests/s", "Of the bound"], rows)


def thousand(folder: Path) -> None:
    covariates = ",".join(prepared(folder, 1000)[0].traits.covariate_names)
    shutil.rmtree(folder / "out", ignore_errors=True)
    options = ["--pheno", "traits.parquet", "--covariates", covariates, "--kinship", "kinship.grm.sp"]
    options += ["--kinship-model", "sparse", "--memory", "4GB", "--out", "out"]
    before = sum(os.times()[2:4])
    _, peak = command([*BCMAP, "run", "--genotypes", "markers", "--traits", "all", "--each", *options], folder)
    elapsed, traits = sum(os.times()[2:4]) - before, pd.read_csv(folder / "out" / "traits.tsv", sep="\t")
    size = sum(file.stat().st_size for file in (folder / "out").rglob("*") if file.is_file())
    found = f"{elapsed:.0f}", f"{peak / 1e9:.2f}", f"{size / 1e9:.2f}", f"{traits['lambda'].mean():.3f}"
    print_table(
        ["Traits", "Variants", "CPU s", "Peak GB", "GB written", "Mean λ"], [(traits["n"].count(), MARKERS, *found)]
    )


if __name__ == "__main__":
    run_parts(__doc__, {"scan": scan, "thousand": thousand}, instructions=True)
