"""Samples and variants from the labels of data in memory, with what is unknown filled in."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import SEXES, Samples, Variants
from bcmap_storage.tables.numbered import counts_from_zero, numbered_samples
from bcmap_storage.text.lines import trim

log = logging.getLogger("bcmap.storage")

# For each field, the names that it goes by, best first. `a1` is counted by pandas-plink, and is PLINK's name too.
SAMPLE_LABELS = {
    "id": ("iid", "sample_id", "id", "eid", "sample", "samples"),
    "family": ("fid", "family_id", "sample_family_id"),
    "sex": ("sex", "gender", "sample_sex"),
}
VARIANT_LABELS = {
    "id": ("variant_id", "snp", "sid", "rsid", "id", "variant", "variants"),
    "chromosome": ("chromosome", "chrom", "chr", "contig"),
    "position": ("position", "pos", "base_pair_location", "bp", "variant_position"),
    "effect allele": ("effect_allele", "alt", "a1"),
    "other allele": ("other_allele", "ref", "a0", "a2"),
}


def pick(labels: Mapping[Any, Any], fields: Mapping[str, tuple[str, ...]]) -> dict[str, np.ndarray]:
    """The labels that are one of `fields`, by field. Capitals do not count."""
    known = {str(name).lower().lstrip("#"): values for name, values in labels.items()}
    found = {field: next((name for name in names if name in known), None) for field, names in fields.items()}
    return {field: np.asarray(known[name]) for field, name in found.items() if name is not None}


def texts(values: np.ndarray, absent: str = "") -> np.ndarray:
    """As an object array of `str`. Whole numbers that became floats lose their `.0`."""

    def text(value: Any) -> str:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return trim(value.decode(errors="replace") if isinstance(value, bytes) else str(value)) or absent

    codes, distinct = pd.factorize(np.ravel(values).astype(object))
    return np.array([*map(text, distinct), absent], object)[codes].reshape(values.shape)


def samples_of(description: str, labels: Mapping[str, np.ndarray], count: int) -> Samples:
    if "id" not in labels or counts_from_zero(labels["id"]):
        log.info("%s: it has no sample IDs, so its %s rows are samples 0, 1, 2...", description, f"{count:,}")
        nameless = numbered_samples(count)
        ids, families = nameless.id, nameless.family_id
    else:
        ids = texts(labels["id"])
        families = texts(labels["family"], "0") if "family" in labels else np.full(count, "0", object)
    if (ids == "").any():
        raise InputError(f"{description}: sample {(ids == '').argmax()}, counted from 0, has no ID.")
    sexes = texts(labels["sex"]) if "sex" in labels else np.full(count, "")
    if "0" in sexes and "1" in sexes and "2" not in sexes:
        log.warning("%s: sex is read as PLINK codes it: 1 male, 2 female and 0 unknown.", description)
    return Samples(ids, families, np.array([SEXES.get(sex.lower(), 0) for sex in sexes], np.int8))


def variants_of(description: str, labels: Mapping[str, np.ndarray], count: int) -> Variants:
    """An unknown chromosome is taken for an autosome, so that the variants count towards kinship."""
    placed = "chromosome" in labels and "position" in labels
    named = "id" in labels and not counts_from_zero(labels["id"])
    # Position 0 has an append match variants by ID, which is right where the columns may come in another order.
    fills: dict[str, tuple[str, np.ndarray]] = {
        "id": ("'.'", np.full(count, ".")) if placed else ("the column number, from 0", np.arange(count)),
        "chromosome": ("1", np.ones(count, int)),
        "position": ("0", np.zeros(count, int)) if named else ("the column number, from 1", np.arange(count) + 1),
        "effect allele": ("'.'", np.full(count, ".")),
        "other allele": ("'.'", np.full(count, ".")),
    }
    lacking = [field for field in fills if field not in labels or (field == "id" and not named)]
    if lacking:
        filled = "; ".join(f"{field} is {fills[field][0]}" for field in lacking)
        level = logging.WARNING if "chromosome" in lacking else logging.INFO
        log.log(level, "%s: the variants' labels are incomplete, so %s.", description, filled)
    given = {**labels, **{field: fills[field][1] for field in lacking}}
    text = {field: texts(given[field], "0" if field == "chromosome" else ".") for field in fills if field != "position"}
    for field, values in text.items():
        if broken := [value for value in set(values) if "\t" in value or "\n" in value or "\r" in value]:
            raise InputError(f"{description}: the variant {field} {broken[0]!r} holds a tab or a line break.")
    canonical = {name: canonical_contig(name) for name in set(text["chromosome"])}
    contigs = np.array([canonical[name] for name in text["chromosome"]], object)
    positions = _positions(description, given["position"], text["id"])
    return Variants(contigs, positions, text["id"], text["effect allele"], text["other allele"])


def _positions(description: str, given: np.ndarray, ids: np.ndarray) -> np.ndarray:
    numbers = np.where(pd.isna(given), 0, pd.to_numeric(given, errors="coerce")).astype(np.float64)
    wrong = ~((numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers)))
    if wrong.any():
        first = wrong.argmax()
        raise InputError(
            f"{description}: the position of variant {ids[first]!r}, {given[first]}, is not a whole number from 0 up."
        )
    return numbers.astype(np.int64)
