"""From the GT, DS and GP values of VCF records to counts of each ALT allele, whichever container held them."""

import logging
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import Samples, SourceOptions, Variants
from bcmap_storage.sources.variant_rows import variants_of

log = logging.getLogger("bcmap.storage")

FIELDS = ("DS", "GP", "GT")  # Best first.
ARRAY_NAMES = {  # Of each field in VCF Zarr and in sgkit's Datasets, best first.
    "DS": ("call_DS", "call_dosage"),
    "GP": ("call_GP", "call_genotype_probability"),
    "GT": ("call_genotype",),
}
MAX_ALTS = 1000
BATCH_CALLS = 1 << 18
FILL = -2  # In GT, after a call's last allele. -1 is a missing allele.
_SLACK = 0.05  # How far rounding may take a dosage or a probability out of its range.
_ENOUGH_CARRIERS = 50
_probing = threading.RLock()

Site = tuple[str, int, str, str, Sequence[str]]
"""CHROM, POS, ID, REF and the ALT alleles, of which there is at least one: `.` if the record has none."""


class BadCallError(Exception):
    """`record` and `sample` count within the `Calls`. Whoever made those knows the place to name."""

    def __init__(self, record: int, sample: int, cause: str) -> None:
        super().__init__(cause)
        self.record, self.sample = record, sample


@dataclass(frozen=True)
class Calls:
    """Records of one contig with `n_alts` ALT alleles, which is 0 for `.`. Arrays are (records, samples, values)."""

    contig: str
    n_alts: int
    gt: np.ndarray | None = None
    ds: np.ndarray | None = None
    gp: np.ndarray | None = None


def requested_field(options: SourceOptions) -> str:
    if (field := options.vcf_field.upper()) not in ("AUTO", *FIELDS):
        raise InputError(f"--vcf-field is {options.vcf_field!r}; it must be auto, GT, DS or GP.")
    return field


def find_arrays(exists: Callable[[str], bool]) -> dict[str, str]:
    """The name of the best array of each field that has one."""
    return {field: name for field, names in ARRAY_NAMES.items() for name in reversed(names) if exists(name)}


def choose_fields(description: str, requested: str, present: Sequence[str]) -> tuple[str, ...]:
    """The fields to read, best first. GT is among them, as it gives the ploidy and stands in for absent dosages."""
    found = tuple(field for field in FIELDS if field in present)
    if not found:
        raise InputError(f"{description}: no record has GT, DS or GP, so there are no genotypes to read.")
    if requested != "AUTO" and requested not in found:
        raise InputError(f"{description}: no record has {requested}. --vcf-field can be {' or '.join(found)}.")
    return tuple(field for field in found if requested in ("AUTO", field) or field == "GT")


def named_samples(description: str, names: Sequence[str]) -> Samples:
    if not len(names):
        raise InputError(f"{description}: no samples; the file lists only sites.")
    seen: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if not name.strip():
            raise InputError(f"{description}: sample {number:,} has no name.")
        if seen.setdefault(name, number) != number:
            raise InputError(f"{description}: samples {seen[name]:,} and {number:,} are both named {name!r}.")
    ids = np.array(names, object)
    return Samples(ids, ids.copy(), np.zeros(len(ids), np.int8))


def split_sites(sites: Iterable[Site]) -> Variants:
    """A row for each ALT allele."""
    return variants_of([(contig, name, at, alt, ref) for contig, at, name, ref, alts in sites for alt in alts])


def report_reading(description: str, field: str, n_records: int, n_split: int, n_failed: int) -> None:
    log.info(
        "%s: reading %s of %s records. %s are multi-allelic and are split by ALT. %s did not pass FILTER and are kept.",
        *(description, field, *(f"{count:,}" for count in (n_records, n_split, n_failed))),
    )


def is_x(contig: str) -> bool:
    return canonical_contig(contig) in ("X", "23")


def warn_of_unknown_ploidy(description: str) -> None:
    log.warning(
        "%s: chromosome X has DS without GT, so haploid calls cannot be told from diploid ones. DS is taken as it "
        "stands, which is right only if males run from 0 to 2.",
        description,
    )


class HaploidScales:
    """Whether haploid DS runs to 1 or to 2. Writers differ, and one record need not show it, so a contig decides."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._tops: dict[str, int] = {}

    def top(self, contig: str, records: Callable[[str], Iterable[Calls]]) -> int:
        if contig not in self._tops:
            with _probing:
                if contig not in self._tops:
                    self._tops[contig] = self._probe(contig, records(contig))
        return self._tops[contig]

    def _probe(self, contig: str, records: Iterable[Calls]) -> int:
        """A GT of `.` may be diploid too, so those calls count only where no called one tells."""
        has_haploids, called_high, uncalled_high, carriers = False, False, False, 0
        for batch in records:
            if batch.gt is None or batch.ds is None:
                continue
            haploid, allele, high = _haploid(batch.gt), batch.gt[..., 0], (batch.ds > 1 + _SLACK).any(axis=2)
            has_haploids |= bool((haploid & (allele >= 0)).any())
            called_high |= bool((haploid & (allele >= 0) & high).any())
            uncalled_high |= bool((haploid & (allele < 0) & high).any())
            carriers += int(np.count_nonzero(haploid & (allele > 0) & ~np.isnan(batch.ds[..., 0])))
            if called_high or carriers >= _ENOUGH_CARRIERS:
                break
        if not has_haploids:
            return 2
        top = 2 if called_high or (uncalled_high and not carriers) else 1
        log.info("%s: haploid DS on %s runs from 0 to %d, and is stored as 0 to 2.", self._description, contig, top)
        return top


def missing_rows(n_rows: int, n_samples: int, encoding: calls.Encoding) -> np.ndarray:
    return np.repeat(calls.from_float(np.full((1, n_samples), np.nan), encoding), n_rows, axis=0)


def stored_rows(batch: Calls, encoding: calls.Encoding, haploid_top: Callable[[str], int]) -> Iterator[np.ndarray]:
    """For each ALT in turn, the records' rows. A call takes its value from the first of DS, GP and GT that has one."""
    gt = None if batch.gt is None else _diploid(batch.gt, batch.n_alts)
    if encoding == "packed":
        assert gt is not None
        yield from (calls.pack(_codes(gt, alt)) for alt in range(1, max(batch.n_alts, 1) + 1))
        return
    dosages = None if batch.ds is None else _dosages(batch, batch.ds, haploid_top)
    if batch.gp is not None and (dosages is None or np.isnan(dosages).any()):
        dosages = _filled(dosages, _expected_counts(batch.gp, batch.n_alts))
    for alt in range(max(batch.n_alts, 1)):
        counts = None if dosages is None else dosages[..., alt]
        if gt is not None and (counts is None or np.isnan(counts).any()):
            counts = _filled(counts, np.array([0, 1, 2, np.nan], np.float32)[_codes(gt, alt + 1)])
        assert counts is not None
        scaled = np.rint(counts * calls.DOSAGE_SCALE)
        yield np.fmin(scaled, calls.MISSING_DOSAGE, out=scaled).astype(np.uint16)  # fmin drops NaN.


def _filled(values: np.ndarray | None, others: np.ndarray) -> np.ndarray:
    return others if values is None else np.where(np.isnan(values), others, values)


def _refuse(bad: np.ndarray, values: np.ndarray, cause: str) -> None:
    if bad.any():
        record, sample = np.argwhere(bad)[0][:2].tolist()
        given = values[record, sample]
        shown = ",".join(f"{value:g}" for value in given).replace("nan", ".")
        raise BadCallError(record, sample, cause.format(re.sub(r"(,\.)+$", "", shown)))


def _haploid(gt: np.ndarray) -> np.ndarray:
    return gt[..., 1] == FILL if gt.shape[2] > 1 else np.ones(gt.shape[:2], bool)


def _diploid(gt: np.ndarray, n_alts: int) -> tuple[np.ndarray, np.ndarray]:
    """The two alleles of each call. A haploid call has its one allele twice."""
    _refuse(gt[..., 2:] != FILL, gt, "the call has more than two alleles. Only haploid and diploid calls can be read")
    first, second = (np.ascontiguousarray(gt[..., index]) for index in (0, min(1, gt.shape[2] - 1)))
    _refuse(np.maximum(first, second) > n_alts, gt, f"GT names an allele beyond the record's {n_alts} ALT alleles")
    return first, np.where(second == FILL, first, second) if second.min() == FILL else second


def _codes(gt: tuple[np.ndarray, np.ndarray], alt: int) -> np.ndarray:
    missing = (np.minimum(*gt) < 0).view(np.uint8) * np.uint8(calls.MISSING_CALL)
    return (gt[0] == alt).view(np.uint8) + (gt[1] == alt).view(np.uint8) | missing


def _dosages(batch: Calls, ds: np.ndarray, haploid_top: Callable[[str], int]) -> np.ndarray:
    width = max(batch.n_alts, 1)
    if ds.shape[2] != 1 or width != 1:
        given = np.count_nonzero(~np.isnan(ds), axis=2)
        cause = f"DS is {{}}, where {width} ALT alleles need one value each. --vcf-field GT reads the calls instead"
        _refuse((given != 0) & (given != width) | ~np.isnan(ds[..., width:]).all(axis=2), ds, cause)
        ds = _widened(ds, width)
    _refuse((ds < -_SLACK) | (ds > (2 if batch.n_alts else 0) + _SLACK), ds, "DS is {}, which is no count of ALT")
    if batch.gt is not None:
        haploid = _haploid(batch.gt)[..., None] & ~np.isnan(ds)
        if haploid.any() and haploid_top(batch.contig) == 1:
            high = haploid & (ds > 1 + _SLACK)
            _refuse(high & (batch.gt[..., :1] >= 0), ds, "haploid DS is {}, but runs to 1 earlier on this chromosome")
            ds = np.where(haploid & ~high, 2 * ds, ds)
    return np.clip(ds, 0, 2)


def _widened(values: np.ndarray, width: int) -> np.ndarray:
    if values.shape[2] >= width:
        return values[..., :width]
    return np.pad(values, ((0, 0), (0, 0), (0, width - values.shape[2])), constant_values=np.nan)


def _expected_counts(gp: np.ndarray, n_alts: int) -> np.ndarray:
    """The number of values gives a call's ploidy. Phred scores and probabilities cannot both add up to one."""
    alleles = np.eye(n_alts + 1, max(n_alts, 1), -1, np.float32)
    # By genotype first: sums over a short last axis are slow.
    values = np.ascontiguousarray(np.moveaxis(gp, 2, 0))
    absent, n_pairs = np.isnan(values), (n_alts + 1) * (n_alts + 2) // 2
    given = len(values) - absent.sum(axis=0, dtype=np.int32)
    _refuse(
        (given != 0) & (given != n_alts + 1) & (given != n_pairs) | (absent[:-1] & ~absent[1:]).any(axis=0),
        gp,
        f"GP is {{}}, where a diploid call has {n_pairs} values and a haploid one {n_alts + 1}",
    )
    values = np.where(absent, np.float32(0), values)
    phred, negative = values.max(axis=0) > 1 + _SLACK, values.min(axis=0) < -_SLACK
    if phred.any():
        values = np.where(phred & ~absent, 10 ** (np.abs(values) / -10), values)
    total = values.sum(axis=0)
    odd = negative | np.where(phred, np.abs(total - 1) > 0.3, total > 1 + 2 * _SLACK)
    _refuse(odd, gp, "GP is {}, which adds up to one neither as probabilities nor as phred scores")
    counts = np.zeros((*total.shape, alleles.shape[1]), np.float32)
    if len(values) >= n_pairs:
        pairs = np.add(*(alleles[index] for index in np.tril_indices(n_alts + 1)))
        counts = np.tensordot(values[:n_pairs], pairs, (0, 0))
    if (haploid := given == n_alts + 1).any():
        counts[haploid] = 2 * values[: n_alts + 1, haploid].T @ alleles
    return np.clip(counts / np.where(total < 0.5, np.float32(np.nan), total)[..., None], 0, 2)
