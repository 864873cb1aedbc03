"""An output folder as xarray Datasets."""

import numpy as np
import xarray

from bcmap.options import Path
from bcmap.results.folder import OutputFolder
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.adapter import ReadOnlyStore
from bcmap_storage.zarr_io.arrays import read_json

_BY_TRAIT = ("trait_types", "n_per_trait", "heritability_on_boundary")
_NUMBERS_BY_TRAIT = ("cases", "heritability", "heritability_standard_error", "residual_variance")


def results_dataset(out: Path) -> xarray.Dataset:
    folder = OutputFolder(locate(out))
    folder.require("scan")
    return xarray.open_zarr(ReadOnlyStore(folder.root / "results.zarr"), zarr_format=3, consolidated=True)


def null_model_dataset(out: Path) -> xarray.Dataset:
    folder = OutputFolder(locate(out))
    folder.require("fit")
    document = read_json(folder.root / "null_model.json")
    document.setdefault("model", "bcmap")
    traits, covariates = document.pop("traits"), document.pop("covariates")
    variables = {name: (("trait",), np.array(document.pop(name))) for name in _BY_TRAIT}
    variables |= {name: (("trait",), np.array(document.pop(name), float)) for name in _NUMBERS_BY_TRAIT}
    dataset = xarray.Dataset(variables, {"trait": traits, "covariate": covariates})
    dataset = dataset if document.get("each") else dataset.assign_coords(other_trait=traits)
    for name in [name for name in document if name.endswith(("correlation", "correlation_standard_error"))]:
        dataset[name] = ("trait", "other_trait"), np.array(document.pop(name), float)
    for name in ("coefficients", "coefficient_standard_errors"):
        table = document.pop(name)
        dataset[name] = ("trait", "covariate"), np.array([[table[t][c] for c in covariates] for t in traits], float)
    return dataset.assign_attrs(document)
