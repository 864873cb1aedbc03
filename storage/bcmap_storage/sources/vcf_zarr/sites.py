"""The sites of a VCF Zarr store."""

from collections.abc import Iterator

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.vcf.calls import MAX_ALTS, Site
from bcmap_storage.sources.vcf_zarr.arrays import AbsentChunkError, StoredArray, has_array, root_attributes

_STEP = 1 << 16


class Sites:
    def __init__(self, root: Location) -> None:
        self._root = root
        self._position, self._alleles = (StoredArray(root / name) for name in ("variant_position", "variant_allele"))
        self._contig = StoredArray(root / "variant_contig", optional=True)  # The first contig's chunks are all zero.
        self._id = StoredArray(root / "variant_id", optional=True) if has_array(root / "variant_id") else None
        self.arrays = [self._position, self._contig, *([self._id] if self._id else []), self._alleles]
        self.size = self._position.shape[0] if self._position.shape else 0
        if not self.size:
            raise InputError(f"{root}: no variants.")
        for array in self.arrays:
            if array.shape[:1] != (self.size,) or len(array.shape) != 1 + (array is self._alleles):
                raise InputError(f"{array.location}: its shape {array.shape} does not fit {self.size:,} variants.")
        if self._position.kind not in "iu" or self._contig.kind not in "iu":
            raise InputError(f"{root}: variant_position and variant_contig must hold integers.")
        self.contigs = self._names("contig_id", "contigs")

    def _names(self, array: str, attribute: str) -> list[str]:
        """Early versions of the format keep them in an attribute."""
        if not has_array(self._root / array):
            return list(map(str, root_attributes(self._root).get(attribute, [])))
        names = StoredArray(self._root / array)
        return list(names.text(slice(0, names.shape[0])))

    def steps(self, size: int = _STEP) -> Iterator[slice]:
        return (slice(start, min(start + size, self.size)) for start in range(0, self.size, size))

    def contig_codes(self, records: slice) -> np.ndarray:
        codes = self._contig.read(records)
        self._refuse(records, (codes < 0) | (codes >= len(self.contigs)), "its contig is not in contig_id")
        return codes

    def alt_counts(self, records: slice) -> np.ndarray:
        return self._count_alts(records, self._alleles.text(records))

    def _count_alts(self, records: slice, alleles: np.ndarray) -> np.ndarray:
        named = (alleles[:, 1:] != "") & (alleles[:, 1:] != ".")
        self._refuse(records, (alleles[:, 0] == "") | (named[:, 1:] > named[:, :-1]).any(axis=1), "an allele is empty")
        counts = named.sum(axis=1)
        self._refuse(records, counts > MAX_ALTS, f"it has more ALT alleles than the limit of {MAX_ALTS:,}")
        return counts

    def read(self, records: slice) -> Iterator[Site]:
        positions, alleles = self._position.read(records), self._alleles.text(records)
        self._refuse(records, positions < 0, "its position is missing or negative")
        ids = [""] * len(positions) if self._id is None else self._id.text(records)
        columns = self.contig_codes(records), positions, self._count_alts(records, alleles), alleles
        for name, code, position, n_alts, row in zip(ids, *(column.tolist() for column in columns), strict=True):
            yield self.contigs[code], position, name or ".", row[0], row[1 : 1 + n_alts] or ["."]

    def _refuse(self, records: slice, bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"{self._root}, variant {records.start + int(bad.argmax()) + 1:,}: {cause}.")

    def check_contig_chunks(self) -> None:
        """An absent chunk stands for the fill value's contig, which is not credible once that contig has ended."""
        strict, fill, seen, ended = StoredArray(self._contig.location), self._contig.fill or 0, False, False
        for records in self.steps(strict.chunks[0]):
            try:
                codes = strict.read(records)
            except AbsentChunkError:
                if ended:
                    raise
                codes = np.array([fill])
            seen = seen or bool((codes == fill).any())
            ended = (seen or fill == 0) and codes[-1] != fill

    def count_failed(self) -> int:
        """Records with a filter other than PASS."""
        if not has_array(self._root / "variant_filter"):
            return 0
        flags, names = StoredArray(self._root / "variant_filter", optional=True), self._names("filter_id", "filters")
        if flags.shape != (self.size, len(names)):
            return 0
        failing = [name != "PASS" for name in names]
        return sum(int(flags.read(records)[:, failing].any(axis=1).sum()) for records in self.steps())
