"""The scan's time over that of an earlier commit, which must be in this repository's history.

    python tools/benchmarks/benchmark_release.py [COMMIT] [--keep DIR]

Each version fits its own null model to the reference workload. They then scan the same stores in turn, on all cores,
and the table has the median ratio.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from benchmark_scan import Dosages, N
from timing import ALL_CORES, ROOT, reference_study, unpacked

from bcmap.simulation import Genome
from tests.support.stages import make_store
from tools.reporting import print_table

COMMON = Genome(n_variants=200_000, n_chromosomes=22)
WORKLOADS = {
    "common": COMMON,
    "rare": replace(COMMON, frequencies=(1e-4, 0.01), log_uniform=True),
    "dosages": replace(COMMON, n_variants=20_000),
    "missing": replace(COMMON, n_variants=60_000, missing_rate=0.01),
}
TURNS = 5
# Scans each store that it is sent, as `harness.scan` does, and answers with the seconds.
WORKER = """
import shutil, sys, time, bcmap
from bcmap.pipeline.scanning import OutputFolder, Store, scan_stage
from bcmap.runtime.executor import executor_for
from bcmap.results.folder import locate
out, names = sys.argv[1], {"traits": "trait1,trait2,trait3", "covariates": [f"covariate{k + 1}" for k in range(12)]}
kinship = {"kinship_model": "sparse", "kinship": "kinship.grm.sp"}
bcmap.fit(bcmap.Model(genotypes="markers", pheno="phenotypes.tsv", **names, **kinship), out=out)
for line in sys.stdin:
    store, start = Store.open(locate(line.strip())), time.perf_counter()
    with executor_for(bcmap.Resources()) as executor:
        scan_stage(store, bcmap.Tests(), OutputFolder(locate(out)), executor, overwrite=True)
    seconds = time.perf_counter() - start
    shutil.rmtree(out + "/results.zarr")
    print(seconds, flush=True)
"""


def prepare(folder: Path) -> None:
    study = reference_study(N, 8000)
    study.write(folder, genotypes=False)
    make_store(study.genotypes, folder / "markers", ALL_CORES)
    for name, genome in WORKLOADS.items():
        source = study.null_genotypes(genome)
        make_store(Dosages(source) if name == "dosages" else source, folder / name, ALL_CORES)


def worker(code: Path, folder: Path, out: str) -> subprocess.Popen:
    shutil.rmtree(folder / out, ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(code / part) for part in ("engine", "storage"))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, "-c", WORKER, out], cwd=folder, env=environment, **pipes)


def seconds_of(process: subprocess.Popen, store: str) -> float:
    process.stdin.write(store + "\n")
    return float(process.stdout.readline())


def compare(commit: str, folder: Path) -> None:
    if not (folder / "missing").exists():
        prepare(folder)
    rows = []
    with worker(unpacked(commit, folder), folder, "then") as then, worker(ROOT, folder, "now") as now:
        for name in WORKLOADS:
            times = np.array([[seconds_of(then, name), seconds_of(now, name)] for _ in range(1 + TURNS)])[1:]
            ratio = np.median(times[:, 1] / times[:, 0])
            rows.append([name, *(f"{value:.2f}" for value in (*np.median(times, axis=0), ratio))])
    print_table(["Workload", f"Seconds at {commit}", "Seconds now", "Ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", nargs="?", default="cb2692d")
    parser.add_argument("--keep", type=Path, help="A folder in which the data stay for another run.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        (folder := (options.keep or Path(name)).absolute()).mkdir(exist_ok=True)
        compare(options.commit, folder)
