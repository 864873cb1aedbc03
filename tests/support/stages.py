"""The product's own stages, on simulated data."""

from pathlib import Path
from typing import Any

import numpy as np

from bcmap import Model, Resources, Tests
from bcmap.pipeline.fitting import fit_stage
from bcmap.pipeline.scanning import scan_stage
from bcmap.results.folder import OutputFolder
from bcmap.runtime.executor import executor_for
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import GenotypeSource
from bcmap_storage.store.reader import Store
from bcmap_storage.store.writer import import_genotypes
from bcmap_storage.zarr_io.arrays import Array

ONE_THREAD = Resources(threads=1)


def make_store(source: GenotypeSource, path: Path, resources: Resources = ONE_THREAD) -> Store:
    with executor_for(resources) as executor:
        return import_genotypes(source, locate(path), executor)


def model_of(study: Any, store: Store, **options: Any) -> Model:
    names = {"traits": study.traits.trait_names, "covariates": study.traits.covariate_names}
    names |= {} if "traits" in options else study.traits.definitions
    return Model(genotypes=str(store.root), **({"pheno": study.phenotypes} | names | options))


def fit(model: Model, out: Path, resources: Resources = ONE_THREAD) -> None:
    with executor_for(resources) as executor:
        fit_stage(model, Tests(), OutputFolder(locate(out)), executor, overwrite=True)


def scan(store: Store, out: Path, tests: Tests | None = None, resources: Resources = ONE_THREAD) -> None:
    """All that `bcmap scan` does but for the report."""
    with executor_for(resources) as executor:
        scan_stage(store, tests or Tests(), OutputFolder(locate(out)), executor, overwrite=True)


def column(out: Path, name: str) -> np.ndarray:
    return Array.open(locate(out) / "results.zarr" / name).read()
