"""Analyses whose results no restructuring may change. `python -m tests.pinned` prints how far they have moved.

After a deliberate change of method, record them again with `python -m tests.pinned --record`.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bcmap
from tests.support.studies import analyse, small_study

FIXTURE = Path(__file__).with_name("fixtures") / "pinned.npz"
ONE_DISEASE = {"traits": "trait1", "prevalence": 0.2, "h2": 0.4}
RUNS = {
    "single": {"kinship_model": "single", "complete_cases": True},
    "split": {"kinship_model": "split"},
    "sparse": {"kinship_model": "sparse", "estimator": "full", "set_weights": "beta"},
    "dosages": {"kinship_model": "sparse"},
    "ltmlm": ONE_DISEASE | {"model": "ltmlm", "kinship_model": "split"},
    "lt-fam": ONE_DISEASE | {"model": "lt-fam"},
}


def results_of(name, folder):
    """The study has X, sets, rare variants, and missing calls and traits. Every seventh variant is kept."""
    study = small_study()
    haploid = (study.source.table.contig == "X")[:, None] & (study.source.samples.sex == 1)
    study.source.counts[haploid] = 2 * np.round(study.source.counts[haploid] / 2)
    options = study.write(folder) | RUNS[name]
    if name == "dosages":
        source = replace(study.source, counts=0.9 * study.source.counts + 0.02, encoding="dosage")
        options["genotypes"] = str(source.stored(folder / "dosages").root)
    results = analyse(folder / "out", **options).isel(variant=slice(5, None, 7))
    estimates = bcmap.open_null_model(folder / "out")
    arrays = [*results.data_vars.items(), *estimates.data_vars.items()]
    return {f"{name}/{key}": array.values for key, array in arrays if pd.api.types.is_float_dtype(array.dtype)}


if __name__ == "__main__":
    found = {}
    for run in RUNS:
        with tempfile.TemporaryDirectory() as where:
            found |= results_of(run, Path(where))
    if "--record" in sys.argv:
        np.savez_compressed(FIXTURE, **{key: values.astype(np.float32) for key, values in found.items()})
    with np.load(FIXTURE) as pinned:
        gaps = {
            key: np.abs(np.nan_to_num(found[key].astype(np.float32)) - np.nan_to_num(pinned[key])).max()
            for key in pinned
        }
    print({key: float(gap) for key, gap in gaps.items() if gap} or "All are equal in single precision.")
