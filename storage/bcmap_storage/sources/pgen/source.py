"""PLINK 2 filesets: `.pgen`, `.pvar` and `.psam`, through pgenlib. The effect allele is ALT."""

import os
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location, input_file
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.sources.pgen.header import PgenHeader
from bcmap_storage.sources.pgen.variants import Pvar
from bcmap_storage.sources.plink import companion
from bcmap_storage.sources.sample_files import check_count, read_psam
from bcmap_storage.sources.staging import local_copy, required

_CALLS_AT_ONCE = 1 << 18
_thread = threading.local()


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
        required("pgenlib", "pgen")
        header = PgenHeader.read(input_file(pgen).absolute())
        pvar, psam = companion(pgen, ".pvar", ".pvar.zst", ".pvar.gz", ".bim"), companion(pgen, ".psam", ".fam")
        samples = read_psam(psam)
        check_count(psam, samples, pgen, header.n_samples)
        stamps = fingerprint([(part.name, part.stamp()) for part in (pgen, pvar, psam)])
        return cls(header, pvar.absolute(), samples, stamps)

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the layout, which is all that genotypes need, and not the temporary file of variants."""
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @property
    def description(self) -> str:
        return str(self.header.location)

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
        if len(unreadable := split[contents.dosages[split]]):  # pgenlib would end the process.
            raise InputError(
                f"{self.description}, variant {unreadable[0] + 1:,}: it has dosages and several ALT alleles, which "
                "pgenlib cannot read. Split such sites with `bcftools norm -m-` before making the .pgen."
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

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        n, packed, rows = self.header.n_samples, self.encoding == "packed", np.arange(start, stop)
        sites = self._layout.sites(rows)
        wanted = list(zip(sites.tolist(), (rows - self._layout.first_rows(sites) + 1).tolist(), strict=True))
        result = np.empty((len(rows), -(-n // calls.SAMPLES_PER_ELEMENT[self.encoding])), calls.DTYPES[self.encoding])
        step = min(max(_CALLS_AT_ONCE // n, 1), len(rows))
        buffer = np.empty((step, n), np.int8 if packed else np.float32)
        read = self._reader().read if packed else self._reader().read_dosages
        for first in range(0, len(rows), step):
            part = buffer[: len(rows) - first]
            for values, (site, allele) in zip(part, wanted[first : first + step], strict=True):
                try:
                    read(site, values, allele)
                except RuntimeError as error:
                    raise self._damaged(site, f"pgenlib cannot read it ({error})") from None
            if packed:
                result[first : first + step] = calls.pack(part.view(np.uint8) & 3)  # Missing is -9, which gives 3.
            elif part.max() > 2:
                raise self._damaged(wanted[first + int(part.max(axis=1).argmax())][0], "a dosage is above 2")
            else:
                part *= calls.DOSAGE_SCALE
                result[first : first + step] = np.maximum(part, -1, out=part).astype(np.int32)  # -1 wraps to missing.
        return result

    def _damaged(self, site: int, cause: str) -> InputError:
        _thread.key = None  # A reader that has failed may hold half a record.
        return InputError(f"{self.description}, variant {site + 1:,}: {cause}; the file is damaged.")

    def _reader(self) -> Any:
        """A reader serves one thread and holds an index of its whole file, so each thread keeps only its latest."""
        key = (os.getpid(), self.description, self.fingerprint)
        if getattr(_thread, "key", None) != key:
            _thread.key = _thread.reader = offsets = None
            if len(self._layout.extra_rows):
                sites = np.arange(self.header.n_records + 1)
                offsets = (self._layout.first_rows(sites) + sites).astype(np.uintp)
            path = os.fsencode(local_copy(self.header.location))
            try:
                _thread.reader = required("pgenlib", "pgen").PgenReader(
                    path, self.header.n_samples, self.header.n_records, allele_idx_offsets=offsets
                )
            except (RuntimeError, MemoryError) as error:
                raise InputError(f"{self.description}: pgenlib cannot open it: {str(error).strip()}") from None
            _thread.key = key
        return _thread.reader
