"""Peak memory and time of whole commands at biobank size. Linux only; `biobank` needs 11 GB of disk.

python tools/benchmarks/benchmark_memory.py [biobank] [variants]
"""

import shutil
from pathlib import Path

import _repository  # noqa: F401
from benchmark_scan import N, fitted, scan_seconds
from timing import ALL_CORES, reference_study, run_parts

from bcmap.simulation import Genome
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.stages import make_store
from tools.commands import BCMAP, command
from tools.reporting import print_table


def analyse(folder: Path, study, memory: str) -> list[tuple[str, str, str]]:
    """Import, fit twice (the second time with the kinship at hand) and scan, each as its own command."""
    names = ["--traits", ",".join(study.traits.trait_names), "--covariates", ",".join(study.traits.covariate_names)]
    model = ["fit", "--genotypes", "store", "--pheno", "phenotypes.tsv", *names, "--kinship", "kinship.grm.sp"]
    steps = {
        "import": ["import", "study.bed", "--store", "store"],
        "fit, with ancestry PCs": [*model, "--kinship-model", "sparse", "--out", "out"],
        "fit, PCs reused": [*model, "--kinship-model", "sparse", "--out", "again"],
        "scan and report": ["scan", "--out", "out"],
    }
    rows = []
    for name, arguments in steps.items():
        elapsed, peak = command([*BCMAP, *arguments, "--memory", memory], folder)
        rows.append((name, f"{elapsed:.0f}", f"{peak / 1e9:.2f}"))
        (folder / "study.bed").unlink(missing_ok=True)
    return rows


def biobank(folder: Path) -> None:
    study = reference_study(500_000, 40_000)
    study.write(folder)
    print_table(["500,000 x 40,000, --memory 2GB", "Seconds", "Peak GB"], analyse(folder, study, "2GB"))
    large = 500_000 * 40_000 / scan_seconds(Store.open(locate(folder / "store")), folder / "out")
    shutil.rmtree(folder / "store")
    source = fitted(folder / "small").null_genotypes(Genome(n_variants=200_000))
    small = N * 200_000 / scan_seconds(make_store(source, folder / "store", ALL_CORES), folder / "small" / "out")
    print(f"Scan: {large / 1e9:.1f} G genotypes/s; at 50,000 samples {small / 1e9:.1f}; ratio {large / small:.2f}")


def variants(folder: Path) -> None:
    for count in (500_000, 5_000_000):
        study = reference_study(500, count)
        study.write(folder / str(count))
        print_table(
            [f"500 x {count:,}, --memory 1GB", "Seconds", "Peak GB"], analyse(folder / str(count), study, "1GB")
        )
        shutil.rmtree(folder / str(count))


if __name__ == "__main__":
    run_parts(__doc__, {"biobank": biobank, "variants": variants})
