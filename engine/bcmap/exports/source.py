"""A finished analysis, read a chunk of variants at a time."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from bcmap.errors import BcmapError
from bcmap.results.each import TiledArray
from bcmap.results.folder import OutputFolder
from bcmap.results.order import RowOrder
from bcmap.results.schema import variant_fields
from bcmap.results.strings import Strings
from bcmap_storage.store.streamed import variants_at
from bcmap_storage.zarr_io.arrays import TEXT, group_attributes, open_arrays, read_json


class Source:
    def __init__(self, folder: OutputFolder) -> None:
        self.folder, self.scan = folder, folder.require("scan")
        self.results = folder.root / "results.zarr"
        self.model = read_json(folder.root / "null_model.json")
        self.attributes = group_attributes(self.results)
        self.traits: list[str] = self.model["traits"]
        names = read_json(self.results / "zarr.json")["consolidated_metadata"]["metadata"]
        self.autosomes: int | None = self.scan.get("autosomes")
        self.is_each = "each" in self.attributes
        self.arrays = dict(zip(names, open_arrays([self.results / name for name in names]), strict=True))
        tiled = [name for name, array in self.arrays.items() if self.is_each and len(array.shape) == 2]
        self.arrays |= {name: TiledArray.open(self.results / name) for name in tiled}
        self.columns = [column for column in variant_fields(self.traits) if column.array in self.arrays]
        self.n_chunks = self.arrays["chromosome"].n_chunks

    @cached_property
    def order(self) -> RowOrder:
        return RowOrder.of(self.results)

    @cached_property
    def genome(self) -> list[str]:
        """All contigs of the genotypes, which show what a number above 22 means even if few were scanned."""
        with suppress(BcmapError):
            table = variants_at(self.folder.resolve(self.scan["store"]), self.scan.get("store_version"))
            return list(dict.fromkeys([*table.contigs, *self.order.contigs]))
        return self.order.contigs

    @cached_property
    def has_info(self) -> bool:
        """Whether any variant has an imputation quality."""
        info = self.arrays.get("info")
        return info is not None and any(np.isfinite(chunk).any() for chunk in info.chunks())

    def effective_share(self, trait: int) -> float:
        """The size of a study with as many cases as controls and the same information, over this one's, up to 1."""
        kind, n, cases = (self.model[key][trait] for key in ("trait_types", "n_per_trait", "cases"))
        if kind == "survival":
            return min(4 * cases / n, 1)
        if kind == "quantitative":
            return 1
        counts = (
            [cases, n - cases] if kind == "binary" else self.model["trait_details"][self.traits[trait]]["n_per_level"]
        )
        return min(4 / 3 * (1 - sum((count / n) ** 3 for count in counts)), 1)

    def has_exact_counts(self, trait: int) -> bool:
        return "n_trait" in self.arrays or self.model["n_per_trait"][trait] == self.model["n"]


class Chunk:
    """Each array is read once, when first asked for. Text comes as `Strings`."""

    def __init__(self, source: Source, index: int) -> None:
        self.source, self._index = source, index
        self._columns: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            array, index = self.source.arrays[name], self._index
            self._columns[name] = Strings.chunk(array, index) if array.dtype == TEXT else array.read_chunk(index)
        return self._columns[name]

    def of_trait(self, name: str, trait: int) -> np.ndarray:
        if not isinstance(array := self.source.arrays[name], TiledArray):
            return self[name][:, trait]
        batch, column = divmod(trait, array.chunk_columns)
        if (key := f"{name} {batch}") not in self._columns:
            self._columns[key] = array.of_batch(batch).read_chunk(self._index)
        return self._columns[key][:, column].astype(np.int64 if name == "n_trait" else float)

    def tested(self, trait: int) -> np.ndarray:
        names = "beta", "standard_error", "neg_log_10_p_trait"
        return np.all([np.isfinite(self.of_trait(name, trait)) for name in names], axis=0)

    def n(self, trait: int) -> np.ndarray:
        """Samples with the trait and a call. Without `n_trait`, the call rate is taken to be that of all samples."""
        if "n_trait" in self.source.arrays:
            return self.of_trait("n_trait", trait).astype(np.int64)
        model = self.source.model
        return np.rint(self["n"] * (model["n_per_trait"][trait] / model["n"])).astype(np.int64)

    def frequency(self, trait: int) -> np.ndarray:
        if "effect_allele_frequency_trait" in self.source.arrays:
            return self.of_trait("effect_allele_frequency_trait", trait)
        return self["effect_allele_frequency"]
