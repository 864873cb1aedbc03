"""The CPU time of clumping beside that of the scan, for polygenic traits under --each.

FOLDER is as for tools/validation/validate_clumping.py. Each trait is its height with noise, and lacks a tenth of it.

    python tools/benchmarks/benchmark_clumping.py FOLDER [--traits 32]
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import _repository  # noqa: F401
import numpy as np
import pandas as pd

import bcmap
from tools.reporting import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--traits", type=int, default=32)
    options, rng, one = parser.parse_args(), np.random.default_rng(0), bcmap.Resources(threads=1)
    table = pd.read_csv(options.folder / "pheno.tsv", sep="\t")
    noise = rng.normal(0, 0.7, (options.traits, len(table)))
    noise[rng.random(noise.shape) < 0.1] = np.nan
    table = table.assign(**{f"t{k}": table.height + own for k, own in enumerate(noise)})
    model = {"pheno": table, "traits": "t*", "covariates": "age,sex", "each": True, "kinship_model": "sparse"}
    with tempfile.TemporaryDirectory() as folder, mock.patch("bcmap.report.write_report"):
        bcmap.import_genotypes(options.folder / "all.bed", store=(store := Path(folder) / "store"), resources=one)
        bcmap.fit(bcmap.Model(genotypes=options.folder / "array.bed", **model), out=(out := Path(folder) / "out"))
        start = time.process_time()
        bcmap.scan(out, genotypes=store, clumping=bcmap.Clumping(clump_p1=1e-300), resources=one)
        scanned = time.process_time()
        bcmap.write_report(out, clumping=bcmap.Clumping(), resources=one)
        seconds, loci = (scanned - start, time.process_time() - scanned), len(pd.read_csv(out / "loci.tsv", sep="\t"))
    row = options.traits, loci, *(f"{one:.1f}" for one in seconds), f"{seconds[1] / seconds[0]:.0%}"
    print_table(["Traits", "Loci", "Scan, s", "Clumping, s", "Ratio"], [row])


if __name__ == "__main__":
    main()
