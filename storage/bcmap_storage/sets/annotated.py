"""Genes under masks, from the consequences that VEP or SnpEff wrote into a VCF."""

import logging
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from urllib.parse import unquote

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.locations import Location
from bcmap_storage.sets.consequences import DEFAULT_MASKS, GROUPS, LOW_CONFIDENCE, TERMS
from bcmap_storage.sets.effects import Effect, EffectReader
from bcmap_storage.sets.entries import TextColumn
from bcmap_storage.sets.genes import is_main_contig
from bcmap_storage.sets.masks import Annotated, Masks, masked_sets
from bcmap_storage.sets.model import ListedSets, checked_name
from bcmap_storage.sources.vcf.sites import SiteFile
from bcmap_storage.text.lines import listed, quote

log = logging.getLogger("bcmap.storage")

_RANKS = {term: rank for rank, term in enumerate(TERMS)}
_UNRANKED = len(TERMS)
_CODING = re.compile(r"protein_coding|coding|mRNA|(IG|TR)_[A-Z]+_gene", re.IGNORECASE)
_NOT_CODING = {"NMD_transcript_variant", "non_coding_transcript_variant", "non_coding_transcript_exon_variant"}
_NO_NAME = ("", ".", "-")


def read_annotated(given: Location, files: list[Location], masks: Masks | None, biotypes: Sequence[str]) -> ListedSets:
    """Each gene that has a variant in some mask, under each mask. `files` are those that `given` means."""
    masks = _of_terms(masks or Masks(given, DEFAULT_MASKS))
    genes = _Genes({_RANKS[term] for term in masks.wanted}, biotypes)
    for reader in [EffectReader(SiteFile(file)) for file in files]:
        genes.add(reader)
    genes.report(given)
    return masked_sets(ListedSets(genes.variants.finish(), {}, from_vcf=True), genes.annotated(given), TERMS, masks)


def _of_terms(masks: Masks) -> Masks:
    """With each group replaced by its terms."""
    meanings = {term.lower(): [term] for term in TERMS} | GROUPS
    if unknown := [name for name in masks.wanted if name.lower() not in meanings]:
        raise InputError(
            f"{masks.location}: unknown categories: {listed(unknown)}. For an annotated VCF they are the groups "
            f"{', '.join(GROUPS)}, and Sequence Ontology terms for a transcript, such as stop_gained."
        )
    terms = {mask: [t for name in names for t in meanings[name.lower()]] for mask, names in masks.categories.items()}
    return Masks(masks.location, terms)


def _rank(
    biotypes: Sequence[str], unknown: set[str], consequence: str, feature_type: str, biotype: str, loftee: str
) -> int | None:
    """The place in TERMS of an entry's most severe term, or None unless it is for a transcript that counts."""
    terms = consequence.split("&")
    if biotypes:
        counts = biotype in biotypes
    else:
        counts = bool(_CODING.fullmatch(biotype)) if biotype else _NOT_CODING.isdisjoint(terms)
    if not counts or feature_type.lower() not in ("", "transcript") or consequence.startswith("intergenic"):
        return None
    unknown.update(set(terms) - _RANKS.keys())
    rank = min(_RANKS.get(term, _UNRANKED) for term in terms)
    return max(rank, _RANKS[LOW_CONFIDENCE]) if loftee == "LC" else rank


class _Genes:
    """Collects the variants whose most severe consequence in a gene has one of the `wanted` ranks."""

    def __init__(self, wanted: set[int], biotypes: Sequence[str]) -> None:
        self._wanted, self._biotypes = wanted, biotypes
        self.variants, self._ranks = TextColumn(), array("b")
        self._entries: dict[tuple[str, str], array[int]] = defaultdict(partial(array, "q"))
        self._unknown_terms: set[str] = set()
        self._rank = cache(partial(_rank, biotypes, self._unknown_terms))
        self._seen_biotypes: set[str] = set()
        self._by_rank: Counter[int] = Counter()
        self._n_records = self._n_bare = self._n_skipped = 0

    def add(self, reader: EffectReader) -> None:
        for (number, record, value), by_alt in reader:
            self._n_records += 1
            self._n_bare += not value
            for alt, effects in by_alt.items():
                for gene, rank in self._most_severe(effects).items():
                    self._by_rank[rank] += 1
                    if rank in self._wanted:
                        if (key := (gene, record.contig)) not in self._entries:
                            checked_name(reader.file.place(number), unquote(gene))
                        self._entries[key].append(len(self._ranks))
                        self._ranks.append(rank)
                        self.variants.extend([f"{record.contig}:{record.position}:{record.ref}:{alt}"])

    def _most_severe(self, effects: list[Effect]) -> dict[str, int]:
        ranks: dict[str, int] = {}
        for effect in effects:
            self._seen_biotypes.add(effect.biotype)
            rank = self._rank(effect.consequence, effect.feature_type, effect.biotype, effect.lof)
            gene = effect.gene if effect.symbol in _NO_NAME else effect.symbol
            if rank is None or gene in _NO_NAME:
                self._n_skipped += 1
            else:
                ranks[gene] = min(rank, ranks.get(gene, rank))
        return ranks

    def report(self, given: Location) -> None:
        """Log what was found, and stop if it makes no set."""
        if self._n_bare == self._n_records:
            raise InputError(f"{given}: none of its {self._n_records:,} records has a value for CSQ or ANN.")
        if absent := [name for name in self._biotypes if name not in self._seen_biotypes]:
            present = listed(sorted(self._seen_biotypes - {""}), 12) or "no biotypes"
            raise InputError(f"--gene-type: {given} has no transcript of type {quote(absent[0])}. It has {present}.")
        if self._n_bare:
            log.warning("%s: %d of its %d records are not annotated.", given, self._n_bare, self._n_records)
        if self._unknown_terms:
            message = "%s: these consequences are not known, and put a variant in no mask: %s."
            log.warning(message, given, listed(sorted(self._unknown_terms)))
        names = [*TERMS, "unknown"]
        found = ", ".join(f"{n:,} {names[rank]}" for rank, n in sorted(self._by_rank.items())) or "none"
        kinds = " or ".join(self._biotypes) or "protein-coding"
        summary = (
            f"Most severe consequences in each gene: {found}. {self._n_skipped:,} entries are not for a {kinds} "
            "transcript of a gene and are skipped."
        )
        if not self._entries:
            raise InputError(f"{given}: no variant is in any mask. {summary}")
        log.info("%s: %s genes have variants in a mask. %s", given, f"{len(self._entries):,}", summary)

    def annotated(self, given: Location) -> Iterator[Annotated]:
        """A symbol on several chromosomes gets each after it, except an only copy on a main chromosome."""
        merged: dict[tuple[str, str], list[array[int]]] = defaultdict(list)
        for (gene, contig), entries in self._entries.items():
            merged[unquote(gene), canonical_contig(contig)].append(entries)
        copies = Counter(gene for gene, _ in merged)
        main_copies = Counter(gene for gene, contig in merged if is_main_contig(contig))
        if shared := [gene for gene, count in copies.items() if count > 1]:
            message = "%s: %d symbols, such as %r, are on several chromosomes, and are a gene on each."
            log.info(message, given, len(shared), shared[0])
        ranks = np.asarray(self._ranks)
        for (gene, contig), parts in merged.items():
            is_plain = copies[gene] == 1 or (main_copies[gene] == 1 and is_main_contig(contig))
            places = np.concatenate(parts)
            yield Annotated(gene if is_plain else f"{gene}@{contig}", places, ranks[places])
