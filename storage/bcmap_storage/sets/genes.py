"""The genes of a GTF or GFF3 file, as sets or by place."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.locations import Location
from bcmap_storage.sets.features import Feature, FeatureReader
from bcmap_storage.sets.model import Region, VariantSet
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

Span = tuple[int, int]


@dataclass
class _Gene:
    """`spans` come from the gene's own lines. Without any, it covers what its `transcripts` cover."""

    first: Feature
    spans: list[Span] = field(default_factory=list)
    transcripts: dict[str, Span] = field(default_factory=dict)

    def add(self, feature: Feature) -> None:
        if feature.transcript is None:
            self.first = self.first if self.spans else feature
            self.spans.append((feature.start, feature.end))
        else:
            start, end = self.transcripts.get(feature.transcript, (feature.start, feature.end))
            self.transcripts[feature.transcript] = min(start, feature.start), max(end, feature.end)

    def regions(self, chromosome: str) -> tuple[Region, ...]:
        accession = "" if chromosome == self.first.contig else self.first.contig
        return tuple(Region(chromosome, *span, accession) for span in _merged(self.spans or self.transcripts.values()))


def _read(location: Location, encoding: str | None) -> tuple[FeatureReader, list[_Gene]]:
    reader, found = FeatureReader(location, encoding), dict[tuple[str, str], _Gene]()
    for feature in reader:
        if (key := (feature.contig, feature.gene_id)) not in found:
            found[key] = _Gene(feature)
        found[key].add(feature)
    if not found:
        raise InputError(f"{location}: no genes or transcripts.")
    return reader, list(found.values())


def gene_spans(location: Location, encoding: str | None) -> list[tuple[Region, Feature]]:
    """Each stretch that a gene covers, with the line that names the gene."""
    reader, genes = _read(location, encoding)
    return [(region, gene.first) for gene in genes for region in gene.regions(reader.chromosome(gene.first.contig))]


def read_genes(location: Location, types: Sequence[str], encoding: str | None) -> list[VariantSet]:
    """A set for each gene ID on each chromosome, in the file's order. With `types`, only genes of those types."""
    reader, found = _read(location, encoding)
    if others := ", ".join(f"{count:,} {kind}" for kind, count in reader.other_kinds.most_common(12)):
        log.info("%s: features that are not genes or parts of one are skipped: %s.", location, others)
    genes = _of_types(location, found, types)
    log.info("%s: %s of its %s genes are taken as sets.", location, f"{len(genes):,}", f"{len(found):,}")
    sets = [VariantSet(gene.first.name, gene.regions(reader.chromosome(gene.first.contig)), True) for gene in genes]
    return _with_distinct_names(location, sets)


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def _of_types(location: Location, genes: list[_Gene], types: Sequence[str]) -> list[_Gene]:
    present = Counter(gene.first.gene_type for gene in genes if gene.first.gene_type)
    for wanted in types:
        if wanted not in present:
            common = ", ".join(name for name, _ in present.most_common(12))
            known = f"Its commonest types are {common}." if common else "It has no gene_type, gene_biotype or biotype."
            raise InputError(f"--gene-type: {location} has no gene of type {quote(wanted)}. {known}")
    return [gene for gene in genes if not types or gene.first.gene_type in types]


def is_main_contig(contig: str) -> bool:
    """Annotations repeat genes on Y's pseudo-autosomal regions, and on patches and alternative haplotypes."""
    return canonical_contig(contig) != "Y" and not {"_", "."} & set(contig)


def _is_main_copy(gene: VariantSet) -> bool:
    return is_main_contig(gene.regions[0].contig)


def _with_distinct_names(location: Location, genes: list[VariantSet]) -> list[VariantSet]:
    """Genes that share a name get their place after it, except an only copy on a main chromosome."""
    copies = Counter(gene.name for gene in genes)
    main_copies = Counter(gene.name for gene in genes if _is_main_copy(gene))
    named: dict[str, tuple[Region, ...]] = {}
    for gene in genes:
        name, first, last = gene.name, gene.regions[0], gene.regions[-1]
        if copies[name] > 1 and not (main_copies[name] == 1 and _is_main_copy(gene)):
            name = f"{name}@{first.contig}:{first.start}-{last.end}"
        named[name] = tuple(dict.fromkeys(named.get(name, ()) + gene.regions))
    if renamed := [name for name in named if name not in copies]:
        message = "%s: %d genes share a name with another and are named by their place, such as %r."
        log.info(message, location, len(renamed), renamed[0])
    return [VariantSet(name, regions, True) for name, regions in named.items()]
