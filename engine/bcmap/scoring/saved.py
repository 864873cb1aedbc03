"""`null_model.zarr`: a `ScoreModel` under declared names, with a version of its own. Earlier versions are migrated."""

import logging
from dataclasses import fields, is_dataclass
from typing import Any, get_type_hints

import numpy as np
from scipy import sparse

from bcmap.errors import StoreError
from bcmap.kinship.eigen import Blocks
from bcmap.kinship.relatives import first_degree_relatives
from bcmap.scoring.covariance import null_distribution
from bcmap.scoring.each import SharedModel, TraitModel
from bcmap.scoring.model import NullDistribution, ScoreModel, ScoreWeights, SparseRows, Whitening
from bcmap.tails.cgf import ScoreCgf
from bcmap.traits.base import Outcome
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import together
from bcmap_storage.sources.base import Samples
from bcmap_storage.zarr_io.arrays import Array, is_group, load_arrays, read_json, save_arrays
from bcmap_storage.zarr_io.bundles import read_bundle, write_bundle

log = logging.getLogger("bcmap")

MODEL_VERSION = 4
# The stored name of each field, in the fields' order. Changing one takes a new version and a migration.
_NAMES = {
    ScoreModel: "samples traits observed weights left_out left_out_system covariate_basis residual_df whitening "
    "relatives outcome law published",
    Samples: "id family_id sex",
    ScoreWeights: "joint covariance own own_variance kernels summaries",
    Whitening: "root basis loadings",
    Blocks: "order starts entries",
    SparseRows: "data indices indptr n_columns",
    Outcome: "family mean values fitted response",
    NullDistribution: "uneven spreads clusters rates jumps wobble ignorable",
    ScoreCgf: "points rates blur cells ratios multipliers affected",
    SharedModel: "samples covariates relatives clusters rates left_out left_out_system",
    TraitModel: "members observed weights variances transform residual_df outcome uneven spreads jumps wobble",
}

Stored = dict[str, Any]


def save_model(model: ScoreModel | SharedModel, folder: Location) -> None:
    stored = _flattened(model, "model")
    arrays = {name: stored.pop(name) for name in list(stored) if isinstance(stored[name], np.ndarray)}
    save_arrays(folder / "null_model.zarr", arrays, stored | {"model_version": MODEL_VERSION})


def _load(folder: Location) -> tuple[Stored, int]:
    arrays, scalars = load_arrays(where := folder / "null_model.zarr")
    stored, version = arrays | scalars, scalars.get("model_version", 1 + ("model.published" in scalars))
    if version > MODEL_VERSION:
        raise StoreError(f"{where}: model version {version} comes from a newer bcmap. Upgrade to read it.")
    return stored, version


def load_model(folder: Location) -> ScoreModel:
    stored, version = _load(folder)
    if version < 3:
        stored |= _flattened(_outcomes(stored), "model.outcome")
    if version < 4:
        stored |= {f"model.outcome.{a}.response": np.empty(0) for a in range(stored["model.outcome"])}
    if version < 2:
        stored |= _since_version_1(stored, folder)
    stored.setdefault("model.law.ignorable", np.ones(len(stored["model.law.uneven"]), bool))  # Before version 4.
    return _rebuilt(ScoreModel, "model", stored)


def load_samples(folder: Location) -> Samples:
    arrays = [folder / "null_model.zarr" / f"model.samples.{name}" for name in _NAMES[Samples].split()]
    return Samples(*together([lambda one=one: Array.open(one).read() for one in arrays], remote=folder.is_remote))


def load_shared(folder: Location) -> SharedModel:
    return _rebuilt(SharedModel, "model", _load(folder)[0])


def trait_location(folder: Location, number: int) -> Location:
    return folder / "null_model.zarr" / "traits" / f"{number}.npz"


def save_trait(model: TraitModel, where: Location) -> None:
    """As one object, since there may be thousands."""
    write_bundle(where, _flattened(model, "model"))


def load_trait(where: Location) -> TraitModel:
    stored = {name: values if values.ndim else values.item() for name, values in read_bundle(where).items()}
    return _rebuilt(TraitModel, "model", stored)


def _flattened(value: Any, name: str) -> Stored:
    if is_dataclass(value):
        parts = zip(_NAMES[type(value)].split(), (getattr(value, field.name) for field in fields(value)), strict=True)
        return {key: leaf for own, part in parts for key, leaf in _flattened(part, f"{name}.{own}").items()}
    if isinstance(value, tuple):
        items = (_flattened(item, f"{name}.{index}") for index, item in enumerate(value))
        return {name: len(value)} | {key: leaf for item in items for key, leaf in item.items()}
    return {name: value}


def _rebuilt(kind: Any, name: str, stored: Stored) -> Any:
    if kind in _NAMES:
        parts = zip(get_type_hints(kind).values(), _NAMES[kind].split(), strict=True)
        return kind(*(_rebuilt(part, f"{name}.{own}", stored) for part, own in parts))
    if getattr(kind, "__origin__", None) is tuple:
        return tuple(_rebuilt(kind.__args__[0], f"{name}.{index}", stored) for index in range(stored[name]))
    return stored[name]


def _outcomes(stored: Stored) -> tuple[Outcome, ...]:
    """Version 2 kept the binary traits' together. In version 1 the weights' skewness tells the share of cases."""
    outcomes, none = [Outcome("quantitative", 0.0, np.empty(0), np.empty(0))] * len(stored["model.traits"]), np.empty(0)
    for number, a in enumerate(np.flatnonzero(stored["model.binary"])):
        if "model.published" in stored:
            share, status, risk = (
                stored[f"model.outcomes.{name}"][number] for name in ("case_share", "status", "risk")
            )
        else:
            weights = stored["model.weights.0.own"][stored["model.observed"][:, a], a]
            skewness = np.mean(weights**3) / np.mean(weights**2) ** 1.5
            share, status, risk = (1 - skewness / np.sqrt(skewness**2 + 4)) / 2, none, none
        outcomes[a] = Outcome("binary", float(share), status, risk)
    return tuple(outcomes)


def _since_version_1(stored: Stored, folder: Location) -> Stored:
    log.warning(
        "The null model in %s comes from an earlier bcmap. Its ancestry PCs may absorb loci in long LD, and the effect "
        "sizes of binary traits are approximate. Run `bcmap fit` again to correct both.",
        folder,
    )
    single, observed = read_json(folder / "null_model.json")["kinship_model"] == "single", stored["model.observed"]
    relatives = _relatives(folder / "null_model.zarr", _rebuilt(Whitening, "model.whitening", stored), single)
    weights = _rebuilt(ScoreWeights, "model.weights.0", stored)
    distribution = null_distribution(relatives, weights, stored["model.covariate_basis"], observed, ())
    added = _flattened(SparseRows.of(relatives), "model.relatives") | _flattened(distribution, "model.law")
    return added | {"model.published": single and bool(observed.all())}


def _relatives(where: Location, whitening: Whitening, single: bool) -> sparse.csr_array:
    """Saved beside the model, or else found by undoing Φ^(-1/2)."""
    n = len(whitening.root.order)
    if is_group(where / "relatives"):
        arrays = load_arrays(where / "relatives")[0]
        return sparse.csr_array(tuple(arrays[f"relatives.{name}"] for name in ("data", "indices", "indptr")), (n, n))
    blocks = Blocks(whitening.root.order, whitening.root.starts, whitening.root.entries.astype(float))
    for _, stack in blocks.stacks():
        stack[:] = np.linalg.pinv(stack @ stack, rtol=1e-9, hermitian=True)
    return first_degree_relatives(blocks.to_sparse().toarray()) if single else blocks.to_sparse()
