"""Survival and ordinal traits beside a binary one: the scan's time, and how the fit's grows.

    python tools/benchmarks/benchmark_families.py [scan] [fit] [--avx2] [--keep DIR]

A tenth of the people have the event, the disease, or a level above the lowest. Times are CPU seconds.
"""

import time
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
from benchmark_scan import fitted, kept_store, null_variants, scan_seconds
from timing import ALL_CORES, reference_study, run_parts

from bcmap.simulation import Genome
from tests.support.stages import fit, make_store, model_of
from tools.reporting import print_table

KINDS, TRAIT = ("binary", "survival", "ordinal"), {"prevalence": 0.1, "levels": (90, 5, 3, 2), "logit_variance": 1}


def cpu_seconds(work, *arguments) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def scan(folder: Path) -> None:
    """50,000 people and 100,000 variants, best of three turns."""
    fits, rows = [fitted(folder / kind, kinds=(kind,), **TRAIT) for kind in KINDS], []
    common = Genome(n_variants=100_000, n_chromosomes=22)
    for title, genome in {
        "Common": common,
        "Rare": replace(common, frequencies=(1e-4, 0.01), log_uniform=True),
    }.items():
        store = kept_store(lambda genome=genome: null_variants(genome), folder / title)
        turns = [[cpu_seconds(scan_seconds, store, out) for out in fits] for _ in range(3)]
        binary, *others = map(min, zip(*turns, strict=True))
        rows.append([title, f"{binary:.2f}", *(f"{one / binary:.2f}" for one in others)])
    print_table(["Variants", "Binary, seconds", "Survival over binary", "Ordinal over binary"], rows)


def fits(folder: Path) -> None:
    """With 12 covariates and the families' kinship supplied."""
    rows = []
    for n in (5000, 50_000, 500_000):  # The first loads the kernels.
        (study := reference_study(n, 200, kinds=KINDS, names=KINDS, **TRAIT)).write(
            here := folder / str(n), genotypes=False
        )
        options = {
            "kinship_model": "sparse",
            "kinship": here / "kinship.grm.sp",
            "pcs": 0,
            "pheno": here / "phenotypes.tsv",
        }
        store, defined = make_store(study.genotypes, here / "store", ALL_CORES), study.traits.definitions
        models = [
            model_of(study, store, traits=kind, **options, **({kind: defined[kind]} if kind in defined else {}))
            for kind in KINDS
        ]
        rows.append([f"{n:,}", *(f"{cpu_seconds(fit, model, here / 'out'):.1f}" for model in models)])
    print_table(["People", *KINDS], rows[1:])


if __name__ == "__main__":
    run_parts(__doc__, {"scan": scan, "fit": fits}, instructions=True)
