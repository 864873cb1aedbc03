"""The genes of a GTF or GFF3 file, by place."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bcmap.errors import InputError
from bcmap.options import Path
from bcmap.results.loci import Gene, Locus
from bcmap_storage.genotypes.contigs import canonical_contig, find_contig
from bcmap_storage.locations import input_file, locate
from bcmap_storage.sets.formats import Format, recognise
from bcmap_storage.sets.genes import gene_spans
from bcmap_storage.sources.detect import vcf_files
from bcmap_storage.text.lines import listed

_CODING = "protein_coding"
_ON_X = "XY", "PAR1", "PAR2"


def is_annotation(path: Path, encoding: str | None) -> bool:
    return not vcf_files(locate(path)) and recognise(input_file(path), encoding, annotated=False) is Format.GENES


class _Track:
    def __init__(self, genes: Sequence[Gene]) -> None:
        self.genes = sorted(dict.fromkeys(genes), key=lambda gene: (gene.start, gene.end, gene.name))
        self.starts, self.ends = np.array([(gene.start, gene.end) for gene in self.genes], int).reshape(-1, 2).T

    def nearest(self, position: int) -> tuple[tuple[str, ...], int | None]:
        if not self.genes or position <= 0:
            return (), None
        distances = np.maximum(np.maximum(self.starts - position, position - self.ends), 0)
        names = (self.genes[k].name for k in np.flatnonzero(distances == distances.min()))
        return tuple(dict.fromkeys(names)), int(distances.min())

    def within(self, start: int, end: int) -> tuple[Gene, ...]:
        return tuple(self.genes[k] for k in np.flatnonzero((self.starts <= end) & (self.ends >= start)))


class Annotation:
    def __init__(self, path: Path, encoding: str | None) -> None:
        if not is_annotation(path, encoding):
            raise InputError(f"--genes {path} is not a GTF or GFF3 file, whose lines have 9 fields separated by tabs.")
        self.path, genes = path, defaultdict(list)
        for region, feature in gene_spans(locate(path), encoding):
            gene = Gene(feature.name, region.start, region.end, feature.strand, feature.gene_type)
            for contig in filter(None, (region.contig, region.accession)):
                genes[canonical_contig(contig)].append(gene)
        self._contigs, self._genes = list(genes), list(genes.values())

    def _number(self, chromosome: str, autosomes: int | None) -> int | None:
        if (found := find_contig(chromosome, self._contigs, autosomes)) is not None:
            return found
        is_on_x = find_contig(chromosome, list(_ON_X), autosomes) is not None
        return find_contig("X", self._contigs, autosomes) if is_on_x else None

    def require_any(self, contigs: Sequence[str], autosomes: int | None) -> None:
        if all(self._number(name, autosomes) is None for name in contigs):
            raise InputError(
                f"--genes {self.path} has none of the variants' chromosomes. It has {listed(self._contigs, 5)}, and "
                f"they are on {listed(list(contigs), 5)}."
            )

    def applied_to(self, loci: Sequence[Locus], autosomes: int | None) -> tuple[Locus, ...]:
        tracks = {}
        for name in {locus.chromosome for locus in loci}:
            genes = [] if (number := self._number(name, autosomes)) is None else self._genes[number]
            tracks[name] = _Track(genes), _Track([gene for gene in genes if gene.type == _CODING])
        return tuple(_with_genes(locus, *tracks[locus.chromosome]) for locus in loci)


def without_genes(loci: Sequence[Locus]) -> tuple[Locus, ...]:
    none = _Track([])
    return tuple(_with_genes(locus, none, none) for locus in loci)


def _with_genes(locus: Locus, genes: _Track, coding: _Track) -> Locus:
    (names, distance), (coding_names, coding_distance) = genes.nearest(locus.position), coding.nearest(locus.position)
    window = locus.window and replace(locus.window, genes=genes.within(locus.window.start, locus.window.end))
    locus = replace(locus, nearest_genes=names, gene_distance=distance, window=window)
    return replace(locus, nearest_coding_genes=coding_names, coding_gene_distance=coding_distance)
