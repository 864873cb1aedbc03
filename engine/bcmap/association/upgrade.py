"""Score models from any release. What an earlier one did not save is made from what it did."""

import logging
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np
from scipy import sparse

from bcmap.association.covariance import null_law
from bcmap.association.model import Outcomes, ScoreModel, SparseRows, Whitening, rebuild
from bcmap.kinship.relatives import first_degree_relatives
from bcmap_storage.arrays import is_group, load_arrays, read_json
from bcmap_storage.location import Location

log = logging.getLogger("bcmap")

_ADDED = ("relatives", "outcomes", "law", "published")


def load_model(folder: Location) -> ScoreModel:
    arrays, scalars = load_arrays(where := folder / "null_model.zarr")
    stored = arrays | scalars
    if "model.published" in stored:
        return rebuild(ScoreModel, "model", stored)
    log.warning(
        "The null model in %s comes from an earlier bcmap. Its ancestry PCs may absorb loci in long LD, and the effect "
        "sizes of binary traits are approximate. Run `bcmap fit` again to correct both.",
        folder,
    )
    kinds = get_type_hints(ScoreModel)
    names = [field.name for field in fields(ScoreModel) if field.name not in _ADDED]
    kept: dict[str, Any] = {name: rebuild(kinds[name], f"model.{name}", stored) for name in names}
    single = read_json(folder / "null_model.json")["kinship_model"] == "single"
    relatives, weights, observed = _relatives(where, kept["whitening"], single), kept["weights"][0], kept["observed"]
    rarer, none = np.ones(observed.shape, bool), np.empty((0, len(observed)))
    skewness = np.sum(weights.own**3, axis=0) / np.sum(weights.own**2, axis=0) ** 1.5 * np.sqrt(observed.sum(axis=0))
    case_share = (1 - skewness / np.sqrt(skewness**2 + 4)) / 2
    return ScoreModel(
        **kept,
        relatives=SparseRows.of(relatives),
        outcomes=Outcomes(case_share[kept["binary"]], none, none),
        law=null_law(relatives, weights, kept["covariate_basis"], observed, rarer),
        published=single and bool(observed.all()),
    )


def _relatives(where: Location, whitening: Whitening, single: bool) -> sparse.csr_array:
    """Saved beside the model, or else found by undoing Φ^(-1/2)."""
    n = len(whitening.root.order)
    if is_group(where / "relatives"):
        arrays = load_arrays(where / "relatives")[0]
        return sparse.csr_array(tuple(arrays[f"relatives.{name}"] for name in ("data", "indices", "indptr")), (n, n))
    blocks = type(whitening.root)(whitening.root.order, whitening.root.starts, whitening.root.entries.astype(float))
    for _, stack in blocks.stacks():
        stack[:] = np.linalg.pinv(stack @ stack, rtol=1e-9, hermitian=True)
    return first_degree_relatives(blocks.to_sparse().toarray()) if single else blocks.to_sparse()
