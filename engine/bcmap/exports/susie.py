"""For fine-mapping: a trait's z-scores in a region, and their LD matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcmap.errors import InputError
from bcmap.exports.source import Source
from bcmap.exports.tables import file_stems
from bcmap.loci.fine_mapping import fine_mapping_input
from bcmap.loci.sources import GONE, Located, Sources
from bcmap.loci.statistics import LABELS, Statistics
from bcmap.results.loci import Loci, read_loci
from bcmap.results.text import BGZF_END, bgzf, format_rows
from bcmap.runtime.budget import size_text
from bcmap.runtime.executor import Executor
from bcmap.selection.variants import parse_region
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.locations import Location
from bcmap_storage.sets import Region

_BYTES_PER_ENTRY = 16
_TEXT_ENTRIES = 1 << 21
_EFFECTS = {"beta": "beta", "standard_error": "standard_error", "neg_log_10_p": "neg_log_10_p_trait"}


@dataclass(frozen=True)
class Pair:
    """The two files of one trait in one region."""

    trait: int
    variants: Located
    table: str
    matrix: str


class Susie:
    """Whatever can refuse the export does so here, before anything is written."""

    def __init__(self, source: Source, loci: Sequence[str], traits: Sequence[int], executor: Executor) -> None:
        """With no `traits`: under --each a locus's own, and otherwise all."""
        if not loci:
            raise InputError("--format susie needs --locus: a number or lead of loci.tsv, or CHROMOSOME:START-END.")
        self._statistics = statistics = Statistics.open(source.folder.root)
        found, stems, everyone = read_loci(source.folder.root), file_stems(source.traits), range(len(source.traits))
        places = [place for name in loci for place in _places(name, found, statistics.contigs, source)]
        self._sources = Sources(source.folder, [region.contig for region, _ in places], executor)
        self.pairs: dict[str, Pair] = {}
        for region, own in places:
            rows, positions = statistics.on(region.contig)
            rows, text = rows[(positions >= region.start) & (positions <= region.end)], _text(region)
            variants = self._sources.locate(statistics, region.contig, rows) if len(rows) else None
            for trait in traits or own or everyone:
                tested = ~np.isnan(statistics.of_trait("neg_log_10_p_trait", trait, rows))
                if variants is None or not tested.any():
                    raise InputError(f"--locus: no variant in {text} was tested for {source.traits[trait]!r}.")
                stem = f"{stems[trait]}.{file_stems([region.contig])[0]}_{region.start}_{region.end}"
                self.pairs[stem] = pair = Pair(trait, variants.take(tested), f"{stem}.z.tsv", f"{stem}.ld.gz")
                self._require(pair.variants, text, executor)

    def _require(self, variants: Located, text: str, executor: Executor) -> None:
        if (variants.owners == GONE).any():
            cause = " ".join(self._sources.faults[:1]) or "Some of the scanned variants are no longer in them."
            raise InputError(f"The LD in {text} needs the genotypes that were scanned. {cause}")
        m, row = len(variants.rows), max(source.view.row_bytes for source in self._sources.opened if source)
        if not executor.budget.fits(size := _BYTES_PER_ENTRY * m * m + 3 * m * row):
            raise InputError(
                f"The LD of the {m:,} variants in {text} needs about {size_text(size)}, which is more memory than "
                "this machine can spare. Give --locus a shorter region."
            )

    @property
    def names(self) -> list[str]:
        return [name for pair in self.pairs.values() for name in (pair.table, pair.matrix)]

    def computed(self, pair: Pair) -> tuple[bytes, np.ndarray]:
        """The table's text, and the matrix."""
        statistics, variants = self._statistics, pair.variants
        effects = {name: statistics.of_trait(array, pair.trait, variants.rows) for name, array in _EFFECTS.items()}
        found = fine_mapping_input(self._sources.opened, variants, pair.trait, effects["neg_log_10_p"])
        columns = {"chromosome": np.full(len(found.z), variants.chromosome, object)}
        columns |= {"base_pair_location": variants.positions}
        columns |= {name: statistics.array(name).take(variants.rows) for name in LABELS}
        columns |= {"z": found.z, "uncorrected_z": found.scores} | effects
        return "\t".join(columns).encode() + b"\n" + format_rows(list(columns.values())), found.ld


def write_matrix(matrix: np.ndarray, where: Location) -> None:
    step = max(_TEXT_ENTRIES // len(matrix), 1)
    with where.writer() as file:
        for start in range(0, len(matrix), step):
            file.write(bgzf(format_rows(list(matrix[start : start + step].T))))
        file.write(BGZF_END)


def _text(region: Region) -> str:
    return f"{region.contig}:{region.start}-{region.end}"


def _places(name: str, found: Loci | None, contigs: list[str], source: Source) -> list[tuple[Region, list[int]]]:
    """The regions that `name` means, each with the trait whose locus it is under --each."""
    loci = found.loci if found else ()
    if re.fullmatch(r"[1-9]\d{0,8}", name, re.ASCII) and int(name) <= len(loci):
        named = [loci[int(name) - 1]]
    else:
        named = [locus for locus in loci if locus.variant_id == name]
    if found and named:
        return [
            (
                Region(one.chromosome, max(one.position - found.distance, 0), one.position + found.distance),
                [] if one.trait is None else [source.traits.index(one.trait)],
            )
            for one in named
        ]
    if (region := parse_region(name)) and region.start < region.end:
        if (contig := find_contig(region.contig, contigs, source.autosomes)) is None:
            raise InputError(f"--locus {name}: the results have no chromosome {region.contig!r}.")
        return [(Region(contigs[contig], region.start, region.end), [])]
    known = f"{found.file} has {len(loci):,} loci" if found else "`bcmap report` has yet to write loci.tsv"
    raise InputError(f"--locus {name!r} is not a locus's number or lead, nor CHROMOSOME:START-END; {known}.")
