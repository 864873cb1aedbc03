"""PLINK 2 filesets: `.pgen`, `.pvar` and `.psam`. The effect allele is ALT."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location, input_file
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.sources.pgen import records
from bcmap_storage.sources.pgen.header import BED_MODE, BLOCK_RECORDS, PgenHeader
from bcmap_storage.sources.pgen.variants import Pvar, autosomes_in_header
from bcmap_storage.sources.plink import companion, counts_of_a1
from bcmap_storage.sources.sample_files import check_count, read_psam

log = logging.getLogger("bcmap.storage")

_BLOCKS_KEPT = 16


@dataclass(frozen=True)
class _Layout:
    """`extra_rows` lists, in order, the rows of ALT alleles that are not their site's first."""

    encoding: calls.Encoding
    extra_rows: np.ndarray

    def sites(self, rows: np.ndarray) -> np.ndarray:
        return rows - np.searchsorted(self.extra_rows, rows, "right")

    def first_rows(self, sites: np.ndarray) -> np.ndarray:
        return sites + np.searchsorted(self._extra_sites, sites)

    @cached_property
    def _extra_sites(self) -> np.ndarray:
        return self.sites(self.extra_rows)


@dataclass(frozen=True)
class PgenSource:
    """The `.pvar` is read only once it is needed, which it is not if a store has the variants."""

    header: PgenHeader
    pvar: Location
    samples: Samples
    fingerprint: str

    @classmethod
    def open(cls, pgen: Location) -> "PgenSource":
        input_file(pgen)
        pvar, psam = companion(pgen, ".pvar", ".pvar.zst", ".pvar.gz", ".bim"), companion(pgen, ".psam", ".fam")
        samples = read_psam(psam)
        header = PgenHeader.read(pgen.absolute(), len(samples))
        check_count(psam, samples, pgen, header.n_samples)
        stamps = fingerprint([(part.name, part.stamp()) for part in (pgen, pvar, psam)])
        return cls(header, pvar.absolute(), samples, stamps)

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the layout, which is all that genotypes need, and not the temporary file of variants."""
        return {name: value for name, value in vars(self).items() if name not in ("_table", "_block")}

    @property
    def description(self) -> str:
        return str(self.header.location)

    @property
    def autosomes(self) -> int | None:
        return autosomes_in_header(self.pvar)

    @cached_property
    def _table(self) -> Pvar:
        return Pvar(self.pvar)

    @cached_property
    def _layout(self) -> _Layout:
        contents, table = self.header.contents(), self._table
        if table.n_sites != self.header.n_records:
            raise InputError(
                f"{self.pvar}: {table.n_sites:,} variants, but {self.description} holds {self.header.n_records:,}. "
                "The file is cut short, or the two do not belong together."
            )
        if len(unlisted := np.setdiff1d(contents.multiallelic, table.split_sites)):
            raise InputError(
                f"{self.pvar}: variant {unlisted[0] + 1:,} has one ALT allele, but in {self.description} it has more. "
                "The two do not belong together."
            )
        split = np.array(table.split_sites, np.int64)
        if len(summed := split[contents.dosages[split]]):
            log.warning(
                "%s: %s sites with several ALT alleles, such as variant %s, have one dosage for all. It goes to "
                "the first ALT where nobody has a call with another; otherwise the hard calls are used. To keep every "
                "dosage, split such sites with `bcftools norm -m-` before making the .pgen.",
                *(self.description, f"{len(summed):,}", f"{summed[0] + 1:,}"),
            )
        sites = np.repeat(split, np.array(table.split_counts, np.int64) - 1)
        return _Layout("dosage" if contents.dosages.any() else "packed", sites + np.arange(1, len(sites) + 1))

    @property
    def encoding(self) -> calls.Encoding:
        return self._layout.encoding

    @property
    def n_variants(self) -> int:
        return self.header.n_records + len(self._layout.extra_rows)

    def variants(self, start: int, stop: int) -> Variants:
        return self._table.variants(start, stop)

    @cached_property
    def _block(self) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        return lru_cache(_BLOCKS_KEPT)(self.header.block)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        n, layout, rows = self.header.n_samples, self._layout, np.arange(start, stop)
        sites = layout.sites(rows)
        first_rows = layout.first_rows(sites)
        wanted = np.column_stack([sites, rows - first_rows + 1, layout.first_rows(sites + 1) - first_rows])
        result = np.empty((len(rows), -(-n // calls.SAMPLES_PER_ELEMENT[self.encoding])), calls.DTYPES[self.encoding])
        edges = np.flatnonzero(np.diff(sites // BLOCK_RECORDS)) + 1
        for part, out in zip(np.split(wanted, edges), np.split(result, edges), strict=True):
            if len(part):
                self._decode(part, out)
        return result

    def _decode(self, wanted: np.ndarray, out: np.ndarray) -> None:
        """Rows of one block of records, as `records.decode` takes them."""
        block, first = divmod(int(wanted[0, 0]), BLOCK_RECORDS)
        (kinds, offsets), last = self._block(block), int(wanted[-1, 0]) % BLOCK_RECORDS
        base = first
        while base and records.is_ld_compressed(kinds[base]):
            base -= 1
        data = self.header.location.read(int(offsets[base]), size := int(offsets[last + 1] - offsets[base]))
        if len(data) < size:
            raise InputError(f"{self.description}: the file ends before variant {wanted[-1, 0] + 1:,} does.")
        skipped = block * BLOCK_RECORDS + base
        outs = [out if out.dtype == dtype else np.empty((0, 0), dtype) for dtype in (np.uint8, np.uint16)]
        if self.header.mode == BED_MODE:
            data = counts_of_a1(np.frombuffer(data, np.uint8)).tobytes()
        record, fault = records.decode(
            np.frombuffer(data, np.uint8),
            offsets[base : last + 2] - offsets[base],
            kinds[base : last + 1],
            wanted - [skipped, 0, 0],
            self.header.n_samples,
            *outs,
        )
        if fault:
            cause = records.FAULTS[fault]
            raise InputError(f"{self.description}, variant {skipped + record + 1:,}: {cause}; the file is damaged.")
