"""The samples' values of some records, parsed by htslib through cyvcf2.

htslib sees only a temporary file of checked records, so it needs no index and never opens the user's file or a URL.
"""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.sources.staging import required, temporary_space
from bcmap_storage.sources.vcf.calls import BATCH_CALLS, Calls, failed_calls
from bcmap_storage.sources.vcf.records import BadRecordError, Record
from bcmap_storage.sources.vcf.survey import VcfFile

_INTEGER_MISSING = -(2**31) + 1  # BCF's missing value and its end of a vector are the two lowest.


class Entry(NamedTuple):
    row: int
    number: int
    data: bytes
    record: Record


class Decoder:
    def __init__(self, file: VcfFile, fields: tuple[str, ...], header: bytes) -> None:
        self._file, self._fields, self._header = file, fields, header
        self._keys = (*fields, "FT")

    def batches(self, entries: list[Entry]) -> Iterator[tuple[list[Entry], Calls]]:
        """Records of the same shape together. Those that have none of the fields are left out."""
        entries = [entry for entry in entries if any(field in entry.record.keys for field in self._fields)]
        groups: dict[tuple[Any, ...], list[tuple[Entry, list[Any]]]] = {}
        held = 0
        for entry, values in self._parsed(entries):
            shapes = (None if array is None else array.shape for array in values)
            groups.setdefault((entry.record.contig, entry.record.n_alts, *shapes), []).append((entry, values))
            if (held := held + len(self._file.layout.names)) >= BATCH_CALLS or entry is entries[-1]:
                for (contig, n_alts, *_), group in groups.items():
                    columns = zip(*(values for _, values in group), strict=True)
                    gt, *others = (None if column[0] is None else np.stack(column) for column in columns)
                    # cyvcf2 puts the phase after the alleles.
                    batch = Calls(contig, n_alts, None if gt is None else gt[..., :-1], *others)
                    yield [entry for entry, _ in group], batch
                groups, held = {}, 0

    def _parsed(self, entries: list[Entry]) -> Iterator[tuple[Entry, list[np.ndarray | None]]]:
        cyvcf2 = required("cyvcf2", "vcf")
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        with temporary_space(self._file.description), tempfile.NamedTemporaryFile(prefix="bcmap-") as copy:
            copy.write(self._header)
            for entry in entries:
                try:
                    copy.writelines(self._file.layout.for_htslib(entry.data, self._keys))
                except BadRecordError as error:
                    raise self._file.error(entry.number, error, entry.record) from None
            copy.flush()
            try:
                reader = cyvcf2.VCF(copy.name, lazy=True)
            except Exception:  # cyvcf2 raises nothing more specific.
                raise InputError(f"{self._file.description}: the header is damaged.") from None
            with closing(reader):
                for entry in entries:
                    try:
                        values = self._values(next(reader), entry.record.keys)
                    except Exception:
                        cause = self._file.layout.fault(entry.data, self._fields)
                        raise self._file.error(entry.number, cause, entry.record) from None
                    yield entry, values

    def _values(self, variant: Any, keys: tuple[str, ...]) -> list[np.ndarray | None]:
        """In the order of the fields of `Calls`."""
        has_gt, has_ds, has_gp, has_hds = (key in keys and key in self._fields for key in ("GT", "DS", "GP", "HDS"))
        ds = _numbers(variant.format("DS")) if has_ds else None
        lacking = ds is None or np.isnan(ds).any()
        return [
            variant.genotype.array() if has_gt else None,
            ds,
            _numbers(variant.format("GP")) if has_gp and lacking else None,
            _numbers(variant.format("HDS")) if has_hds and lacking else None,
            failed_calls(variant.format("FT")) if "FT" in keys else None,
        ]


def _numbers(values: np.ndarray) -> np.ndarray:
    """BCF may hold them as integers."""
    if values.dtype.kind == "i":
        return np.where(values <= _INTEGER_MISSING, np.nan, values).astype(np.float32)
    if values.dtype.kind != "f":
        raise TypeError(values.dtype)
    return values
