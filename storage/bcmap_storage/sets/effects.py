"""The entries of VEP's CSQ and SnpEff's ANN: what each ALT allele of a record does to each transcript."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.alleles import shared_start, without_shared_end
from bcmap_storage.sources.vcf.sites import Site, SiteFile
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

_KEYS = ("CSQ", "vep", "ANN")
_FORMAT = re.compile(r"""(?:Format|annotations)\s*:\s*'?([^"']*\|[^"']*)""", re.IGNORECASE)
_SNPEFF_FIELDS = {
    "annotation": "consequence",
    "gene_name": "symbol",
    "gene_id": "gene",
    "transcript_biotype": "biotype",
}
_FOREIGN = (
    "%s: %d records, the first at %s, have entries for alleles that are not in ALT, which are ignored. If the file was "
    "split or normalised after it was annotated, indels may have another allele's entries: annotate it again."
)
_AMBIGUOUS = (
    "%s: %d records, the first at %s, have entries that could be for one allele or another, which are ignored. Split "
    "the records with `bcftools norm -m-` and then annotate them, or give VEP --allele_number."
)


class Effect(NamedTuple):
    """The fields have VEP's names, and are '' where the file lacks them."""

    allele: str
    allele_num: str
    consequence: str
    symbol: str
    gene: str
    feature_type: str
    biotype: str
    lof: str


class EffectReader:
    def __init__(self, file: SiteFile) -> None:
        self.file, keys = file, [key for key in _KEYS if key in file.declared]
        if not keys:
            raise InputError(
                f"{file.location}: the header has no ##INFO line for CSQ or ANN, so the file names no genes. Annotate "
                "it with VEP (--vcf) or SnpEff, or give --sets another file."
            )
        self.key = keys[0]
        if len(keys) > 1:
            log.info("%s: INFO/%s is read, and INFO/%s is not.", file.location, *keys[:2])
        written = self._field_names()
        names = [_SNPEFF_FIELDS.get(name, name) for name in written]
        if "consequence" not in names or not {"symbol", "gene"} & set(names):
            raise InputError(
                f"{file.location}: the header's Format of {self.key} must have Consequence, and SYMBOL or Gene, but is "
                f"{quote('|'.join(written))}."
            )
        self._width, self._is_vep, self._has_allele = len(names), "consequence" in written, "allele" in names
        self._pick = itemgetter(*(names.index(name) if name in names else -1 for name in Effect._fields))
        self._doubts: Counter[str] = Counter()
        self._first_doubt: dict[str, str] = {}

    def _field_names(self) -> list[str]:
        if not (found := _FORMAT.search(self.file.declared[self.key])):
            raise InputError(
                f"{self.file.location}: the header's ##INFO line for {self.key} does not list its fields, as in "
                "'Format: Allele|Consequence|SYMBOL'. Restore the line that the annotator wrote."
            )
        return [name.strip().lower() for name in found[1].split("|")]

    def __iter__(self) -> Iterator[tuple[Site, dict[str, list[Effect]]]]:
        """Every record, with the effects of each of its ALT alleles that has any."""
        for site in self.file.sites(self.key):
            yield site, self._by_alt(site, self._effects(site)) if site.value else {}
        for message, count in self._doubts.items():
            log.warning(message, self.file.location, count, self._first_doubt[message])

    def _effects(self, site: Site) -> list[Effect]:
        effects = []
        for entry in site.value.split(","):
            if len(fields := entry.split("|")) != self._width:
                raise InputError(
                    f"{self.file.place(site.number)}: an entry of {self.key} has {len(fields)} fields where the "
                    f"header's Format has {self._width}: {quote(entry)}."
                )
            fields.append("")
            effects.append(effect := Effect._make(self._pick(fields)))
            if not effect.consequence:
                raise InputError(f"{self.file.place(site.number)}: the entry {quote(entry)} has no consequence.")
        return effects

    def _by_alt(self, site: Site, effects: list[Effect]) -> dict[str, list[Effect]]:
        found: dict[str, list[Effect]] = {}
        for effect, index in zip(effects, self._alt_indices(site, effects), strict=True):
            if index is not None:
                found.setdefault(site.record.alts[index], []).append(effect)
        found.pop("*", None)  # A deletion that has its own record.
        return found

    def _alt_indices(self, site: Site, effects: list[Effect]) -> list[int | None]:
        """Splitting a record copies all its entries to each part, so even a lone ALT does not own them all."""
        ref, alts = site.record.ref, site.record.alts
        if len(alts) == 1 and not (self._has_allele and alts[0].isalpha()):
            return [0] * len(effects)
        if len(alts) > 1 and all(effect.allele_num for effect in effects):
            numbers = {str(index + 1): index for index in range(len(alts))}
            if all(effect.allele_num in numbers for effect in effects):
                return [numbers[effect.allele_num] for effect in effects]
        if not self._has_allele:
            raise InputError(
                f"{self.file.place(site.number)}: {len(alts)} ALT alleles, but {self.key} has neither Allele nor an "
                "ALLELE_NUM that fits them."
            )
        alleles = frozenset(effect.allele for effect in effects)
        indices, doubt = _assign(ref.upper(), ",".join(alts).upper(), alleles, self._is_vep)
        if doubt:
            self._doubts[doubt] += 1
            self._first_doubt.setdefault(doubt, f"{site.record.contig}:{site.record.position}")
        return [indices.get(effect.allele) for effect in effects]


@lru_cache(4096)
def _assign(ref: str, alt: str, alleles: frozenset[str], is_vep: bool) -> tuple[dict[str, int], str]:
    """The ALT that each of a record's `alleles` surely means, and the warning to give if some have none.

    The spellings that explain most of the alleles, and then most of the ALTs, must agree.
    """
    alts = alt.split(",")
    readings = [
        {allele: [index for index, one in enumerate(spelling) if one == allele.upper()] for allele in alleles}
        for spelling in (_vep_spellings(ref, alts) if is_vep else [alts])
    ]
    scores = [(sum(map(bool, reading.values())), sum(map(len, reading.values()))) for reading in readings]
    first, *others = (reading for reading, score in zip(readings, scores, strict=True) if score == max(scores))
    sure = {
        allele: indices[0]
        for allele, indices in first.items()
        if len(indices) == 1 and all(other[allele] == indices for other in others)
    }
    if len(sure) == len(alleles):
        return sure, ""
    return sure, _AMBIGUOUS if len(sure) < max(scores)[0] else _FOREIGN


def _vep_spellings(ref: str, alts: list[str]) -> Iterator[list[str]]:
    """As in ALT; without a first base that all alleles share; and each trimmed against REF, as --minimal does."""
    yield alts
    if all(alt == "*" or alt[0] == ref[0] for alt in alts):
        yield [alt if alt == "*" else alt[1:] or "-" for alt in alts]
    yield [_minimal(ref, alt) for alt in alts]


def _minimal(ref: str, alt: str) -> str:
    start = shared_start(ref, alt)
    return without_shared_end(ref[start:], alt[start:], keep=0)[1] or "-"
