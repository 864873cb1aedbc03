"""VCF Zarr stores, as bio2zarr and sgkit write them, read by the rules of VCF."""

import json
import math
import re
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.genotypes.contigs import declared_autosomes
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import ReadingCost, SourceOptions, SurveyedSource, Variants
from bcmap_storage.sources.staging import temporary_space
from bcmap_storage.sources.vcf import calls as vcf_calls
from bcmap_storage.sources.vcf.calls import BadCallError, Calls
from bcmap_storage.sources.vcf.conventions import SAMPLED_CALLS, Conventions, rounds_dosages
from bcmap_storage.sources.vcf_zarr.arrays import AbsentChunkError, StoredArray, has_array, root_attributes
from bcmap_storage.sources.vcf_zarr.bands import Bands, temporary_rows
from bcmap_storage.sources.vcf_zarr.sites import Sites
from bcmap_storage.sources.vcf_zarr.zipped import store_in

_BAND_RECORDS = 1024
_TILE_CALLS = 1 << 21
_MOST_UNSEEN_ALLELES = 100  # That an absent chunk would hold, at the frequencies of the other samples.
_shared_bands: "weakref.WeakValueDictionary[None, Bands]" = weakref.WeakValueDictionary()


def is_vcf_zarr(location: Location) -> bool:
    if location.is_file():
        return False
    return any(has_array(location / name) for name in ("variant_position", "variant_allele", "call_genotype"))


def open_vcf_zarr(location: Location, options: SourceOptions) -> "VcfZarrSource":
    """Reads the metadata and the samples only."""
    return VcfZarrSource(
        store_in(location) if location.is_file() else location.absolute(), vcf_calls.requested_field(options)
    )


@dataclass(frozen=True)
class _Survey:
    """For each record, its number of ALT alleles and its contig; for each band, and for the end, the first row."""

    n_alts: np.ndarray
    contig: np.ndarray
    band_rows: np.ndarray
    n_failed: int


class VcfZarrSource(SurveyedSource[_Survey]):
    """A band is some whole rows of chunks, and a tile some whole columns of chunks of a band."""

    def __init__(self, root: Location, requested: str) -> None:
        self.description, self._sites = str(root), Sites(root)
        ids = StoredArray(root / "sample_id")
        if len(ids.shape) != 1:
            raise InputError(f"{ids.location}: its shape {ids.shape} is not that of a list of samples.")
        self.samples = vcf_calls.named_samples(self.description, list(ids.text(slice(0, ids.shape[0]))))
        found = vcf_calls.find_arrays(lambda name: has_array(root / name))
        fields = vcf_calls.choose_fields(self.description, requested, list(found))
        attributes = json.dumps(root_attributes(root))
        self._omits_zeros = "bio2zarr" in attributes
        self._arrays = {field: self._call_array(root / found[field], field) for field in fields}
        masks = {field: root / f"{found[field]}_mask" for field in fields if field != "GT"}
        self._masks = {field: StoredArray(mask, optional=True) for field, mask in masks.items() if has_array(mask)}
        self._filters = StoredArray(root / "call_FT", optional=True) if has_array(root / "call_FT") else None
        if self._filters and self._filters.shape != (self._sites.size, len(self.samples)):
            raise InputError(f"{self._filters.location}: its shape {self._filters.shape} does not fit the calls.")
        self.encoding: calls.Encoding = "packed" if fields == ("GT",) else "dosage"
        used = [ids, *self._sites.arrays, *self._arrays.values(), *self._masks.values(), *filter(None, [self._filters])]
        stamps = [fingerprint(list(array.stamps())) for array in used]
        self.fingerprint = fingerprint(root.name, fields, self._sites.contigs, stamps)
        rows, columns = self._arrays[fields[0]].inner_chunks[:2]
        self._band, columns = rows * -(-_BAND_RECORDS // rows), math.lcm(columns, 4)
        self._tile = columns * max(_TILE_CALLS // (self._band * columns), 1)
        tile_calls = min(self._band, self._sites.size) * min(self._tile, len(self.samples))
        call_bytes = sum(math.prod(a.shape[2:]) * (1 if a.kind == "i" else 4) for a in self._arrays.values())
        self.reading_cost = ReadingCost(4 * self._band, 3 * tile_calls * call_bytes + (16 << 20))
        self._root, self._keys = root, {name: field for field, name in found.items()}
        from_vcf = all(name == f"call_{field}" for field, name in found.items() if field != "GT")
        self._conventions = Conventions(
            self.description, requested == "AUTO" and from_vcf and not rounds_dosages(attributes)
        )
        stated = re.search(r"chrSet\W+(<[^>]*>)", attributes)
        self.autosomes = stated and declared_autosomes(f"##chrSet={stated[1]}")

    def _call_array(self, location: Location, field: str) -> StoredArray:
        array, shape = StoredArray(location, omits_zeros=self._omits_zeros), (self._sites.size, len(self.samples))
        if (
            array.shape[:2] != shape
            or len(array.shape) not in ((2, 3) if field in ("DS", "HDS") else (3,))
            or 0 in array.shape
        ):
            raise InputError(f"{location}: its shape {array.shape} does not fit {shape} variants and samples.")
        if array.kind not in ("i" if field == "GT" else "if"):
            raise InputError(f"{location}: it does not hold signed {'integers' if field == 'GT' else 'numbers'}.")
        return array

    def survey(self) -> _Survey:
        sites = self._sites
        sites.check_contig_chunks()
        n_alts = np.concatenate([sites.alt_counts(records).astype(np.int16) for records in sites.steps()])
        contig = np.concatenate([sites.contig_codes(records) for records in sites.steps()])
        sizes = [np.maximum(n_alts[records], 1).sum() for records in sites.steps(self._band)]
        return _Survey(n_alts, contig, np.cumsum([0, *sizes]), sites.count_failed())

    def accept(self, survey: _Survey) -> None:
        first, *others = (array.location.name for array in self._arrays.values())
        name = f"{first} (or, where that is missing, {' or '.join(others)})" if others else first
        n_split = int(np.count_nonzero(survey.n_alts > 1))
        vcf_calls.report_reading(self.description, name, len(survey.n_alts), n_split, survey.n_failed)
        has_x = any(vcf_calls.is_x(self._sites.contigs[code]) for code in np.unique(survey.contig))
        if has_x and "DS" in self._arrays and "GT" not in self._arrays:
            vcf_calls.warn_of_unknown_ploidy(self.description)
        names = [
            name for name in self._root.children() if re.fullmatch(r"call_(?!genotype_)\w+(?<!_mask)(?<!_fill)", name)
        ]
        present = [self._keys.get(name, name.removeprefix("call_")) for name in names]
        vcf_calls.report_unused(self.description, list(self._arrays), present)
        self._survey = survey
        if self._filters or ("GT" in self._arrays and others):
            self._conventions.count_masked(self, self._sites.size * len(self.samples))
        super().accept(survey)

    @cached_property
    def _bands(self) -> Bands:
        """Shared by the sources of a process, so that their number does not multiply the temporary files."""
        return _shared_bands.setdefault(None, Bands())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bands"}

    @property
    def n_variants(self) -> int:
        return int(self.surveyed().band_rows[-1])

    def _spans(self, start: int, stop: int) -> Iterator[tuple[slice, slice]]:
        """The records of each band that has some of these rows, and which of its own rows those are."""
        edges = self.surveyed().band_rows
        for band in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
            records = slice(band * self._band, min((band + 1) * self._band, self._sites.size))
            yield records, slice(max(start - edges[band], 0), stop - edges[band])

    def variants(self, start: int, stop: int) -> Variants:
        spans = list(self._spans(start, stop))
        sites = self._sites.read(slice(spans[0][0].start, spans[-1][0].stop))
        return vcf_calls.split_sites(sites).take(spans[0][1])

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        spans = self._spans(start, stop)
        bands = (self._bands.get((self.fingerprint, r.start), partial(self._decode, r))[rows] for r, rows in spans)
        return np.concatenate([np.asarray(rows) for rows in bands])

    def _decode(self, records: slice) -> np.ndarray:
        per_element = calls.SAMPLES_PER_ELEMENT[self.encoding]
        first_rows = np.cumsum([0, *np.maximum(self.surveyed().n_alts[records], 1).tolist()])
        with temporary_space(self.description):
            shape = int(first_rows[-1]), -(-len(self.samples) // per_element)
            rows = temporary_rows(shape, calls.DTYPES[self.encoding])
        for members, sample, batch in self._batches(records):
            try:
                for alt, values in enumerate(self._conventions.rows(batch, self.encoding, self)):
                    column = sample // per_element
                    rows[first_rows[members] + alt, column : column + values.shape[1]] = values
            except BadCallError as error:
                record = records.start + int(members[error.record])
                contig, position, *_ = next(self._sites.read(slice(record, record + 1)))
                raise InputError(
                    f"{self.description}, variant {record + 1:,} ({contig}:{position}): "
                    f"sample {self.samples.id[sample + error.sample]!r}: {error}."
                ) from None
        self._check_absent_chunks(records, first_rows, rows)
        return rows

    def _check_absent_chunks(self, records: slice, first_rows: np.ndarray, rows: np.ndarray) -> None:
        """One that was left out for having no ALT is lost instead, if the other samples have many at its variants."""
        n = len(self.samples)
        for array in self._arrays.values():
            for place, chunk_records, width in array.absent_within(records):
                first, last = first_rows[[chunk_records.start - records.start, chunk_records.stop - records.start]]
                step = max(_TILE_CALLS // n, 1)
                blocks = (rows[start : min(start + step, last)] for start in range(first, last, step))
                alleles = sum(np.nansum(calls.to_float(np.asarray(block), n)) for block in blocks)
                if alleles * width > _MOST_UNSEEN_ALLELES * (n - width):
                    raise AbsentChunkError(
                        f"{place}: the chunk is absent, and the other samples have too many ALT alleles for it to "
                        "have held none. Copy the store again."
                    )

    def calls_on(self, contig: str) -> Iterator[Calls]:
        return self._calls_in(self._bands_of(contig), contig)

    def sampled_calls(self, contig: str | None) -> Iterator[Calls]:
        bands = self._bands_of(contig)
        step = -(-len(bands) // max(SAMPLED_CALLS // (self._band * len(self.samples)), 3))
        return self._calls_in(bands[step // 2 :: step], contig)

    def _bands_of(self, contig: str | None) -> list[slice]:
        bands = self._sites.steps(self._band)
        if contig is None:
            return list(bands)
        return [records for records in bands if self._sites.contigs.index(contig) in self._survey.contig[records]]

    def _calls_in(self, bands: list[slice], contig: str | None) -> Iterator[Calls]:
        return (batch for records in bands for _, _, batch in self._batches(records) if contig in (None, batch.contig))

    def _batches(self, records: slice) -> Iterator[tuple[np.ndarray, int, Calls]]:
        """The calls of a band, each with its records' places in the band and its first sample."""
        survey = self._survey
        kinds = np.column_stack([survey.contig[records], survey.n_alts[records]])
        groups = [(kind, np.flatnonzero((kinds == kind).all(axis=1))) for kind in np.unique(kinds, axis=0).tolist()]
        for sample in range(0, len(self.samples), self._tile):
            samples = slice(sample, min(sample + self._tile, len(self.samples)))
            gt, ds = (self._values(field, records, samples) for field in ("GT", "DS"))
            lacking = ds is None or np.isnan(ds[..., 0]).any()
            gp, hds = (self._values(field, records, samples) if lacking else None for field in ("GP", "HDS"))
            failed = None if self._filters is None else vcf_calls.failed_calls(self._filters.read(records, samples))
            step = max(vcf_calls.BATCH_CALLS // (samples.stop - sample), 1)
            for (code, n_alts), group in groups:
                for members in np.split(group, range(step, len(group), step)):
                    values = (None if array is None else array[members] for array in (gt, ds, gp, hds, failed))
                    yield members, sample, Calls(self._sites.contigs[code], n_alts, *values, first_sample=sample)

    def _values(self, field: str, records: slice, samples: slice) -> np.ndarray | None:
        if field not in self._arrays:
            return None
        values = self._arrays[field].read(records, samples)
        if field == "GT":
            return values
        missing = (values == -1) | (values == vcf_calls.FILL) if values.dtype.kind == "i" else np.isnan(values)
        if field in self._masks:
            missing |= self._masks[field].read(records, samples)
        return np.atleast_3d(np.where(missing, np.nan, values).astype(np.float32, copy=False))
