"""Genotypes in an xarray Dataset with the variables of sgkit and VCF Zarr, read by the rules of VCF."""

import logging
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.memory.labels import SAMPLE_LABELS, pick, samples_of, texts, variants_of
from bcmap_storage.sources.memory.source import Counts, chunk_length, load
from bcmap_storage.sources.vcf import calls as vcf_calls
from bcmap_storage.sources.vcf.calls import BadCallError, Calls
from bcmap_storage.sources.vcf.conventions import Conventions, rounds_dosages, spread

log = logging.getLogger("bcmap.storage")

_DESCRIPTION = "Genotype Dataset"


def dataset_counts(dataset: xr.Dataset, options: SourceOptions) -> Counts:
    found = vcf_calls.find_arrays(lambda name: name in dataset)
    if not found:
        known = ", ".join(name for names in vcf_calls.ARRAY_NAMES.values() for name in names)
        raise InputError(
            f"{_DESCRIPTION}: it has none of the variables {known}. If another holds allele counts, pass that one, "
            "as a DataArray."
        )
    fields = vcf_calls.choose_fields(_DESCRIPTION, vcf_calls.requested_field(options), list(found))
    log.info("%s: reading %s.", _DESCRIPTION, found[fields[0]])
    from_vcf = all(name == f"call_{field}" for field, name in found.items() if field != "GT")
    masks = vcf_calls.requested_field(options) == "AUTO" and from_vcf and not rounds_dosages(str(dataset.attrs))
    reader = _Reader(dataset, {field: found[field] for field in fields}, Conventions(_DESCRIPTION, masks))
    variants = variants_of(_DESCRIPTION, reader.labels, len(reader.site))
    if "DS" in fields and "GT" not in fields and any(map(vcf_calls.is_x, set(variants.contig))):
        vcf_calls.warn_of_unknown_ploidy(_DESCRIPTION)
    return Counts(_DESCRIPTION, reader.samples, variants, reader, chunk_length(reader.arrays[fields[0]], 0))


def _call_array(dataset: xr.Dataset, name: str, ranks: tuple[int, ...]) -> xr.Variable:
    array = dataset[name].variable
    if not {"variants", "samples"} <= set(array.dims) or array.ndim not in ranks or array.dtype.kind not in "biuf":
        raise InputError(f"{_DESCRIPTION}: {name} is {array.dtype} over {array.dims}, which is not sgkit's layout.")
    return array.transpose("variants", "samples", ...)


def _contigs(dataset: xr.Dataset) -> np.ndarray:
    """Each site's. Early versions of the layout keep the names in an attribute."""
    given = dataset["variant_contig"].values
    if given.dtype.kind not in "iuf":
        return texts(given)
    names = np.asarray(dataset["contig_id"] if "contig_id" in dataset else dataset.attrs.get("contigs", ()))
    if not np.isin(given, np.arange(len(names))).all():
        raise InputError(f"{_DESCRIPTION}: variant_contig must hold indexes of contig_id, which has {len(names)}.")
    return texts(names)[given.astype(int)]


class _Reader:
    """Each ALT allele of a site is a variant. `site` gives each variant's, and `first` each site's first variant."""

    def __init__(self, dataset: xr.Dataset, names: dict[str, str], conventions: Conventions) -> None:
        ranks = {field: (2, 3) if field in ("DS", "HDS") else (3,) for field in names}
        self.arrays = {field: _call_array(dataset, name, ranks[field]) for field, name in names.items()}
        masks = {field: f"{name}_mask" for field, name in names.items() if f"{name}_mask" in dataset}
        self._masks = {field: _call_array(dataset, name, (self.arrays[field].ndim,)) for field, name in masks.items()}
        self._derived = names.get("DS") == "call_dosage"
        along = {name: one for name, one in dataset.variables.items() if one.dims == ("samples",)}
        self.samples = samples_of(_DESCRIPTION, pick(along, SAMPLE_LABELS), dataset.sizes["samples"])
        self._conventions = conventions
        self._filters = dataset["call_FT"].variable.transpose("variants", "samples") if "call_FT" in dataset else None

        size, alleles = dataset.sizes["variants"], None
        self._contig = _contigs(dataset) if "variant_contig" in dataset else np.full(size, "1", object)
        self._n_alts = np.ones(size, int)
        if "variant_allele" in dataset:
            alleles = texts(dataset["variant_allele"].transpose("variants", ...).values, ".")
            alleles = np.column_stack([alleles, np.full(size, ".")])
            # Without any ALT named, as for PLINK's unknown alleles, the calls may still count one.
            self._n_alts = np.maximum(((alleles != ".") * np.arange(alleles.shape[1])).max(axis=1), 1)
        self.site, self._first = np.repeat(np.arange(size), self._n_alts), np.append(0, np.cumsum(self._n_alts))
        per_site = {"id": "variant_id", "position": "variant_position"}
        self.labels = {field: dataset[name].values[self.site] for field, name in per_site.items() if name in dataset}
        if "variant_contig" in dataset:
            self.labels["chromosome"] = self._contig[self.site]
        if alleles is not None:
            alt = np.arange(len(self.site)) - self._first[self.site] + 1
            self.labels |= {"effect allele": alleles[self.site, alt], "other allele": alleles[self.site, 0]}
        if self._filters is not None or ("GT" in names and len(names) > 1 and conventions.masks):
            conventions.count_masked(self, size * len(self.samples))

    def __call__(self, start: int, stop: int) -> np.ndarray:
        low, high = self.site[start], self.site[stop - 1] + 1
        offset, n_samples = self._first[low], len(self.samples)
        counts = np.empty((self._first[high] - offset, n_samples), np.float32)
        encoding: calls.Encoding = "packed" if list(self.arrays) == ["GT"] else "dosage"
        for sites, batch in self._batches(low, high):
            try:
                for alt, rows in enumerate(self._conventions.rows(batch, encoding, self)):
                    values = calls.to_float(rows, n_samples)
                    if self._derived and batch.ds is not None:  # What its maker left out is not filled in from calls.
                        values[np.isnan(batch.ds[..., 0])] = np.nan
                    counts[self._first[sites] - offset + alt] = values
            except BadCallError as error:
                place = f"variant {sites[error.record]} (counted from 0), sample {self.samples.id[error.sample]!r}"
                raise InputError(f"{_DESCRIPTION}, {place}: {error}.") from None
        return counts[start - offset : stop - offset]

    def calls_on(self, contig: str) -> Iterator[Calls]:
        sites, step = np.flatnonzero(self._contig == contig), self._batch_sites
        for low in np.unique(sites // step) * step:
            batches = self._batches(low, min(low + step, len(self._contig)))
            yield from (batch for _, batch in batches if batch.contig == contig)

    def sampled_calls(self, contig: str | None) -> Iterator[Calls]:
        sites = np.arange(len(self._contig)) if contig is None else np.flatnonzero(self._contig == contig)
        for low, high in spread(sites[0], sites[-1] + 1, len(self.samples)):
            yield from (batch for _, batch in self._batches(low, high) if contig in (None, batch.contig))

    @property
    def _batch_sites(self) -> int:
        return max(vcf_calls.BATCH_CALLS // len(self.samples), 1)

    def _batches(self, low: int, high: int) -> Iterator[tuple[np.ndarray, Calls]]:
        """The sites in a range, a few of one contig and number of alleles at a time."""
        values = {field.lower(): self._values(field, slice(low, high)) for field in self.arrays}
        if self._filters is not None:
            values["failed"] = vcf_calls.failed_calls(load(self._filters[low:high]))
        groups: dict[tuple[str, int], list[int]] = {}
        for row, kind in enumerate(zip(self._contig[low:high], self._n_alts[low:high].tolist(), strict=True)):
            groups.setdefault(kind, []).append(row)
        for (contig, n_alts), group in groups.items():
            for rows in np.split(np.array(group), range(self._batch_sites, len(group), self._batch_sites)):
                yield low + rows, Calls(contig, n_alts, **{field: array[rows] for field, array in values.items()})

    def _values(self, field: str, sites: slice) -> np.ndarray:
        values = load(self.arrays[field][sites])
        missing = np.isnan(values) | (values == -127)
        if field in self._masks:
            missing |= load(self._masks[field][sites]).astype(bool)
        if field == "GT":
            alleles = np.where(missing & (values != vcf_calls.FILL), np.int8(-1), values)
            return alleles if alleles.dtype.kind == "i" else alleles.astype(np.int16)
        if values.dtype.kind == "i":
            missing |= (values == -1) | (values == vcf_calls.FILL)
        return np.atleast_3d(np.where(missing, np.float32("nan"), values).astype(np.float32, copy=False))
