"""From the GT, DS, HDS and GP values of VCF records to counts of each ALT allele, whichever container held them."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import Samples, SourceOptions, Variants
from bcmap_storage.sources.variant_rows import variants_of

log = logging.getLogger("bcmap.storage")

FIELDS = ("DS", "HDS", "GP", "GT")  # Best first.
KEYS = (*FIELDS, "FT")  # All of FORMAT that is read.
ARRAY_NAMES = {  # Of each field in VCF Zarr and in sgkit's Datasets, best first.
    "DS": ("call_DS", "call_dosage"),
    "HDS": ("call_HDS",),
    "GP": ("call_GP", "call_genotype_probability"),
    "GT": ("call_genotype",),
}
MAX_ALTS = 1000
BATCH_CALLS = 1 << 18
FILL = -2  # In GT, after a call's last allele. -1 is a missing allele.
SLACK = 0.05  # How far rounding may take a dosage or a probability out of its range.
_OTHER_DOSAGES = {"AP", "AP1", "AP2", "ADS", "EC", "DOS", "DOSAGE", "HAP1", "HAP2"}

Site = tuple[str, int, str, str, Sequence[str]]
"""CHROM, POS, ID, REF and the ALT alleles, of which there is at least one: `.` if the record has none."""


class BadCallError(Exception):
    """`record` and `sample` count within the `Calls`. Whoever made those knows the place to name."""

    def __init__(self, record: int, sample: int, cause: str) -> None:
        super().__init__(cause)
        self.record, self.sample = record, sample


@dataclass(frozen=True)
class Calls:
    """Records of one contig with `n_alts` ALT alleles, which is 0 for `.`. Arrays are (records, samples, values).

    `failed` marks the calls whose FT names a filter, shape (records, samples). The samples start at `first_sample`.
    """

    contig: str
    n_alts: int
    gt: np.ndarray | None = None
    ds: np.ndarray | None = None
    gp: np.ndarray | None = None
    hds: np.ndarray | None = None
    failed: np.ndarray | None = None
    _: KW_ONLY
    first_sample: int = 0


def failed_calls(ft: np.ndarray) -> np.ndarray:
    """From the texts of FT."""
    return ~np.isin(ft, np.array(["PASS", ".", ""], "S" if ft.dtype.kind == "S" else None))


def requested_field(options: SourceOptions) -> str:
    if (field := options.vcf_field.upper()) not in ("AUTO", *FIELDS):
        raise InputError(f"--vcf-field is {options.vcf_field!r}; it must be auto, GT, DS, HDS or GP.")
    return field


def find_arrays(exists: Callable[[str], bool]) -> dict[str, str]:
    """The name of the best array of each field that has one."""
    return {field: name for field, names in ARRAY_NAMES.items() for name in reversed(names) if exists(name)}


def choose_fields(description: str, requested: str, present: Sequence[str]) -> tuple[str, ...]:
    """The fields to read, best first. GT is among them, as it gives the ploidy and stands in for absent dosages."""
    found = tuple(field for field in FIELDS if field in present)
    if not found:
        raise InputError(f"{description}: no record has GT, DS or GP, nor HDS, so there are no genotypes to read.")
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


def report_unused(description: str, fields: Sequence[str], present: Iterable[str]) -> None:
    """`fields` are read, of the keys of FORMAT that are `present`."""
    if not (unused := sorted(set(present) - {*fields, "FT"})):
        return
    if list(fields) == ["GT"] and (dosages := [key for key in unused if key.upper() in _OTHER_DOSAGES]):
        message = "%s: hard calls are read, as dosages in %s cannot be. To use them, write them as DS, HDS or GP."
        log.warning(message, description, ", ".join(dosages))
    log.info("%s: not used, for genotypes or to filter them: %s.", description, ", ".join(unused))


def is_x(contig: str) -> bool:
    return canonical_contig(contig) in ("X", "23")


def warn_of_unknown_ploidy(description: str) -> None:
    log.warning(
        "%s: chromosome X has DS without GT, so haploid calls cannot be told from diploid ones. DS is taken as it "
        "stands, which is right only if males run from 0 to 2.",
        description,
    )


def missing_rows(n_rows: int, n_samples: int, encoding: calls.Encoding) -> np.ndarray:
    return np.repeat(calls.from_float(np.full((1, n_samples), np.nan), encoding), n_rows, axis=0)


def stored_rows(batch: Calls, encoding: calls.Encoding, haploid_top: Callable[[str], int]) -> Iterator[np.ndarray]:
    """For each ALT in turn, the records' rows. A call takes its value from the first of `FIELDS` that has one."""
    gt = None if batch.gt is None else _diploid(batch.gt, batch.n_alts)
    if encoding == "packed":
        assert gt is not None
        yield from (calls.pack(_codes(gt, alt)) for alt in range(1, max(batch.n_alts, 1) + 1))
        return
    dosages = None if batch.ds is None else _dosages(batch, batch.ds, haploid_top)
    if batch.hds is not None and (dosages is None or np.isnan(dosages).any()):
        dosages = _filled(dosages, _haplotype_sums(batch.hds, batch.n_alts))
    if batch.gp is not None and (dosages is None or np.isnan(dosages).any()):
        dosages = _filled(dosages, _expected_counts(batch.gp, batch.n_alts))
    for alt in range(max(batch.n_alts, 1)):
        counts = None if dosages is None else dosages[..., alt]
        if gt is not None and (counts is None or np.isnan(counts).any()):
            counts = _filled(counts, np.array([0, 1, 2, np.nan], np.float32)[_codes(gt, alt + 1)])
        assert counts is not None
        with np.errstate(invalid="ignore"):  # BCF's missing value is a signalling NaN.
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


def is_haploid(gt: np.ndarray) -> np.ndarray:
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
    _refuse((ds < -SLACK) | (ds > (2 if batch.n_alts else 0) + SLACK), ds, "DS is {}, which is no count of ALT")
    if batch.gt is not None:
        haploid = is_haploid(batch.gt)[..., None] & ~np.isnan(ds)
        if haploid.any() and haploid_top(batch.contig) == 1:
            high = haploid & (ds > 1 + SLACK)
            _refuse(high & (batch.gt[..., :1] >= 0), ds, "haploid DS is {}, but runs to 1 earlier on this chromosome")
            ds = np.where(haploid & ~high, 2 * ds, ds)
    return np.clip(ds, 0, 2)


def _haplotype_sums(hds: np.ndarray, n_alts: int) -> np.ndarray:
    """minimac's HDS has a dosage for each haplotype, so their number gives a call's ploidy."""
    given = ~np.isnan(hds)
    _refuse(
        given[..., 2 if n_alts < 2 else 0 :], hds, "HDS is {}, but is read only for one ALT and up to two haplotypes"
    )
    _refuse((hds < -SLACK) | (hds > min(n_alts, 1) + SLACK), hds, "HDS is {}, which is no haplotype's count of ALT")
    first, second = np.moveaxis(_widened(hds, 2), 2, 0)
    sums = np.clip(first + np.where(np.isnan(second), first, second), 0, 2)
    return np.repeat(sums[..., None], max(n_alts, 1), axis=2)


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
    phred, negative = values.max(axis=0) > 1 + SLACK, values.min(axis=0) < -SLACK
    if phred.any():
        values = np.where(phred & ~absent, 10 ** (np.abs(values) / -10), values)
    total = values.sum(axis=0)
    odd = negative | np.where(phred, np.abs(total - 1) > 0.3, total > 1 + 2 * SLACK)
    _refuse(odd, gp, "GP is {}, which adds up to one neither as probabilities nor as phred scores")
    counts = np.zeros((*total.shape, alleles.shape[1]), np.float32)
    if len(values) >= n_pairs:
        pairs = np.add(*(alleles[index] for index in np.tril_indices(n_alts + 1)))
        counts = np.tensordot(values[:n_pairs], pairs, (0, 0))
    if (haploid := given == n_alts + 1).any():
        counts[haploid] = 2 * values[: n_alts + 1, haploid].T @ alleles
    return np.clip(counts / np.where(total < 0.5, np.float32(np.nan), total)[..., None], 0, 2)
