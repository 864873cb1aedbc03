"""The LOCO predictor's CPU time and memory.

    BIOBANK=FOLDER python tools/benchmarks/benchmark_predictor.py [products] [biobank] [bolt] [linear] [scale]

`products` times the two kernels; NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma holds them to AVX2.
`biobank` and `bolt` need the cohort of tools/validation/make_biobank.py. `bolt` needs Debian's bolt-lmm, which it
stops once it has taken 120 times the predictor's time. `scale` needs 6 GB of disk.
"""

import contextlib
import os
import resource
import shutil
import subprocess
import time
from pathlib import Path
from unittest import mock

import _repository  # noqa: F401
import numpy as np
from timing import ALL_CORES, gemm_bound, reference_study, run_parts, seconds

import bcmap
from bcmap.kernels.packed import multiply_digits
from bcmap.kernels.projection import empty_digits
from bcmap.kernels.residuals import Tiles, update_residuals
from bcmap.polygenic.predictor import stages
from bcmap.polygenic.predictor.model import Predictor
from bcmap_storage.genotypes import calls
from bcmap_storage.store.view import aligned_zeros
from tests.support.stages import fit, make_store, model_of
from tools.commands import BCMAP, command
from tools.reporting import print_table

BIOBANK = Path(os.environ.get("BIOBANK", "biobank")).absolute()
FILES = {"genotypes": BIOBANK / "array.bed", "pheno": BIOBANK / "pheno.tsv", "covariates": "age,sex"}
BOLT_LIMIT = 120


def cpu_and_peak(arguments: list[object], folder: Path) -> tuple[float, int]:
    before, peak = sum(os.times()[2:4]), command(arguments, folder)[1]
    return sum(os.times()[2:4]) - before, peak


def predictor_seconds(model: bcmap.Model, out: Path) -> tuple[float, int]:
    """With the markers' LD, which is not reused; and the number of passes."""
    taken, predict = [], Predictor.predict

    def timed(self, traits):
        for name in self.cache.children():
            if name.startswith("gram-"):
                (self.cache / name).delete()
        start = time.process_time()
        return predict(self, traits), taken.append(time.process_time() - start)

    shutil.rmtree(out, ignore_errors=True)
    counted = mock.patch.object(stages, "one_pass", side_effect=stages.one_pass)
    with mock.patch.object(Predictor, "predict", lambda *given: timed(*given)[0]), counted as passes:
        fit(model, out)
    return taken[0], passes.call_count


def products(_: Path) -> None:
    """One chunk and 23 models, beside float32 matrix products on one thread."""
    rng, n, models = np.random.default_rng(0), 102_400, 23
    rows, digits = aligned_zeros((256, n // 4), np.uint8), empty_digits(models, n // 4)
    rows[:] = calls.pack(rng.integers(3, size=(256, n), dtype=np.uint8))
    tiles = Tiles(*(aligned_zeros((n // 256, *middle, 256), np.float32) for middle in ([models], [], [2])))
    changes = (
        rng.integers(-127, 128, (24, 256), np.int8),
        np.ones((2, models), np.float32),
        np.ones((models, 2), np.float32),
    )
    works = {
        "X'R": lambda: multiply_digits(rows, np.arange(256), digits, models),
        "R - XΔ, with the ancestry, the weights and the rounding": lambda: update_residuals(
            rows, *changes, tiles, digits
        ),
    }
    speeds, bound = (
        {name: rows.size * 4 * models / seconds(work, 100) for name, work in works.items()},
        16 * gemm_bound(1),
    )
    print_table(
        ["Product", "G multiply-adds/s", "Over float32 GEMM"],
        ([k, f"{v / 1e9:.0f}", f"{v / bound:.1f}"] for k, v in speeds.items()),
    )


def biobank(folder: Path) -> None:
    """Whole commands from the PLINK files, after one that compiles the kernels."""
    flags = [part for name, value in FILES.items() for part in (f"--{name}", value)]
    flags += ["--traits", "height,ldl,asthma,crp,rare"]
    runs = ("first", "auto"), ("auto", "auto"), ("sparse", "sparse")
    found = [
        cpu_and_peak([*BCMAP, "run", *flags, "--kinship-model", model, "--out", out], folder) for out, model in runs
    ]
    rows = (
        [name, f"{cpu:.1f}", f"{peak / 1e9:.2f}"] for (name, _), (cpu, peak) in zip(runs[1:], found[1:], strict=True)
    )
    print_table(["Five traits", "CPU seconds", "Peak GB"], rows)
    print(f"Ratio {found[1][0] / found[2][0]:.2f}")


def bolt(folder: Path) -> None:
    model = bcmap.Model(**FILES, traits="height", store=folder / "store")
    ours = [predictor_seconds(model, folder / "out")[0] for _ in range(2)][1]
    files = [f"--bfile={BIOBANK / 'array'}", *(f"--{kind}File={FILES['pheno']}" for kind in ("pheno", "covar"))]
    files += [
        "--phenoCol=height",
        *(f"--qCovarCol={name}" for name in ("age", "sex", "ancestry")),
        "--statsFile=bolt.txt",
    ]
    before, limit = sum(os.times()[2:4]), int(BOLT_LIMIT * ours) + 1
    with subprocess.Popen(
        ["bolt", *files, "--lmm", "--LDscoresUseChip", "--noMapCheck"], cwd=folder, stdout=subprocess.DEVNULL
    ) as peer:
        resource.prlimit(peer.pid, resource.RLIMIT_CPU, (limit, limit))
    theirs = sum(os.times()[2:4]) - before
    ending = "had not finished after" if peer.returncode == -9 else f"ended with status {peer.returncode} after"
    print(
        f"The predictor took {ours:.2f} CPU seconds. BOLT-LMM {ending} {theirs:.0f}: {theirs / ours:.0f} times as long."
    )


def heritable_study(n: int, m: int, folder: Path):
    """The reference workload, with 500 causal markers that explain half of each trait."""
    study, rng = reference_study(n, m), np.random.default_rng(0)
    store = make_store(study.genotypes, folder / "store", ALL_CORES)
    view, genetic = store.view(np.arange(n)), np.zeros((3, n))
    for _, rows in view.blocks(np.arange(0, m, m // 500), 1):
        for row in rows:
            genetic += rng.standard_normal((3, 1)) * calls.unpack(row[None], view.n_slots)[0, view.slots]
    values = genetic / genetic.std(axis=1, keepdims=True) + rng.standard_normal((3, n))
    study.phenotypes[["trait2", "trait3"]] = values[1:].T
    study.phenotypes["trait1"] = 1 * (values[0] > np.quantile(values[0], 0.8))
    study.write(folder, genotypes=False)
    return study, store


def linear(folder: Path) -> None:
    rows = []
    for n, m in ((20_000, 20_000), (20_000, 20_000), (200_000, 20_000), (20_000, 200_000)):
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(folder / "store")
        study, store = heritable_study(n, m, folder)
        options = {"traits": "trait2", "kinship_model": "predictor", "kinship": folder / "kinship.grm.sp", "pcs": 0}
        seconds, passes = predictor_seconds(model_of(study, store, **options), folder / "out")
        rows.append([f"{n:,}", f"{m:,}", f"{seconds:.1f}", passes, f"{1e9 * seconds / (n * m * (passes + 1)):.2f}"])
    print_table(["People", "Markers", "CPU seconds", "Passes", "Nanoseconds a genotype and pass"], rows[1:])


def scale(folder: Path) -> None:
    study, _ = heritable_study(500_000, 40_000, folder)
    names = ["--traits", "trait1,trait2,trait3", "--covariates", ",".join(study.traits.covariate_names)]
    model = ["--genotypes", "store", "--pheno", "phenotypes.tsv", *names, "--kinship", "kinship.grm.sp"]
    rows = []
    for name, flags in (("fit", model), ("scan", [])):
        cpu, peak = cpu_and_peak([*BCMAP, name, *flags, "--memory", "4GB", "--out", "out"], folder)
        rows.append([name, f"{cpu:.0f}", f"{peak / 1e9:.2f}"])
    print_table(["500,000 x 40,000, three traits, --memory 4GB", "CPU seconds", "Peak GB"], rows)
    print(
        *(
            line
            for line in (folder / "out" / "bcmap.log").read_text().splitlines()
            if "redictor" in line or "Fitting" in line
        ),
        sep="\n",
    )


if __name__ == "__main__":
    run_parts(__doc__, {"products": products, "biobank": biobank, "bolt": bolt, "linear": linear, "scale": scale})
