"""The lines of GTF and GFF3 files that place genes."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.model import checked_name
from bcmap_storage.sets.regions import parse_range
from bcmap_storage.text.lines import is_comment, numbered_lines, quote, split_fields, trim

_GFF3_START = re.compile(r'[\s"]*[^\s=;"]+=')
_GTF_PAIR = re.compile(r'(?:^|;)\s*(gene\w*|transcript_id|biotype) +(?:"([^"]*)"|([^\s;]+))|"[^"]*"')
_ID_PREFIX = re.compile(r"^gene[:-]")

# RefSeq's GTF files, unlike its GFF3 files, do not say which chromosome an accession is.
_HUMAN, _MOUSE = [*map(str, range(1, 23)), "X", "Y"], [*map(str, range(1, 20)), "X", "Y"]
_ACCESSIONS = {
    **{f"NC_{number:06}": name for number, name in [*enumerate(_HUMAN, 1), *enumerate(_MOUSE, 67)]},
    "NC_012920": "MT",
    "NC_005089": "MT",
}


@dataclass(slots=True)
class Feature:
    """A gene's own line, if `transcript` is None, or else a part of that transcript of the gene."""

    contig: str
    start: int
    end: int
    gene_id: str
    name: str
    gene_type: str
    transcript: str | None
    strand: str


class FeatureReader:
    """Streams a file. Most lines are parts of a gene that has its own line, and their attributes are not parsed."""

    def __init__(self, location: Location, encoding: str | None) -> None:
        self._location, self._encoding = location, encoding
        self._chromosomes: dict[str, str] = {}
        self.other_kinds: Counter[str] = Counter()

    def chromosome(self, contig: str) -> str:
        """The usual name of a RefSeq accession, once the file has been read. Other names are kept."""
        return self._chromosomes.get(contig) or _ACCESSIONS.get(contig.partition(".")[0], contig)

    def __iter__(self) -> Iterator[Feature]:
        is_gff3, gene_contig, gene_mark = None, None, ""
        for number, line in numbered_lines(self._location, self._encoding):
            fields = line.split("\t", 8)
            if len(fields) == 9 and fields[0] == gene_contig and gene_mark in fields[8] and fields[2] != "gene":
                continue
            if line.startswith(("##FASTA", ">")):
                return
            if is_gff3 and len(fields) == 9 and "Parent=" in fields[8] and not _is_gene(fields):
                continue
            if not (text := trim(line)) or is_comment(text.lstrip('"')) or text.startswith(("track ", "browser ")):
                continue
            place = f"{self._location}, line {number}"
            fields = _nine_fields(place, line)
            if is_gff3 is None and fields[8] not in ("", "."):
                is_gff3 = bool(_GFF3_START.match(fields[8]))
            if feature := _gtf_feature(place, fields) if is_gff3 is False else self._gff3_feature(place, fields):
                if not is_gff3 and feature.transcript is None:
                    gene_contig, gene_mark = feature.contig, f'gene_id "{feature.gene_id}"'
                yield feature

    def _gff3_feature(self, place: str, fields: list[str]) -> Feature | None:
        pairs = (pair.partition("=") for pair in fields[8].split(";"))
        attributes = {key.strip(): unquote(value.strip()) for key, _, value in pairs}
        fields[0], kind = unquote(fields[0]), fields[2]
        if kind == "region":
            self._note_chromosome(fields[0], attributes)
        if _is_gene(fields) or attributes.get("ID", "").startswith("gene:"):
            gene_id = _first(attributes, "ID", "gene_id", "Name", "gene_name", "gene")
            name = _first(attributes, "gene_name", "Name", "gene", "gene_id") or _ID_PREFIX.sub("", gene_id)
            return _feature(place, fields, attributes, gene_id, name, None)
        if kind.endswith(("RNA", "transcript")) and "Parent" not in attributes:
            gene_id = _first(attributes, "gene_id", "geneID", "gene_name", "gene", "ID")
            name = _first(attributes, "gene_name", "gene") or gene_id
            return _feature(place, fields, attributes, gene_id, name, attributes.get("ID", ""))
        self.other_kinds[kind] += 1
        return None

    def _note_chromosome(self, contig: str, attributes: dict[str, str]) -> None:
        """A scaffold's line also names a chromosome, but its positions are not the chromosome's."""
        if attributes.get("genome") == "chromosome" and (name := _first(attributes, "chromosome", "Name")):
            self._chromosomes[contig] = name
        elif attributes.get("genome") == "mitochondrion":
            self._chromosomes[contig] = "MT"


def _is_gene(fields: list[str]) -> bool:
    """Some files give a gene's transcripts types such as pseudogene, so with a parent only `gene` itself counts."""
    if "Parent=" in fields[8]:
        return fields[2] == "gene"
    return fields[2].lower().rpartition("_")[2] in ("gene", "pseudogene")


def _nine_fields(place: str, line: str) -> list[str]:
    fields = [trim(field) for field in line.split("\t", 8)]
    if len(fields) < 9:
        raise InputError(f"{place}: {len(fields)} fields, but GTF and GFF3 have 9, separated by tabs: {quote(line)}.")
    if fields[0].startswith('"') or fields[8].startswith('"'):  # Saved by a spreadsheet or by R.
        return split_fields(line.replace('\\"', '""'), "\t")[:9] if line.count('"') % 2 == 0 else fields
    return fields


def _gtf_feature(place: str, fields: list[str]) -> Feature | None:
    attributes = {key: quoted or bare for key, quoted, bare in _GTF_PAIR.findall(fields[8])}
    if attributes.get("gene_id") == "":  # The format's way to mark what lies between genes.
        return None
    gene_id = _first(attributes, "gene_id", "gene_name", "gene")
    transcript = None if fields[2] == "gene" else attributes.get("transcript_id", "")
    return _feature(place, fields, attributes, gene_id, _first(attributes, "gene_name", "gene") or gene_id, transcript)


def _feature(
    place: str, fields: list[str], attributes: dict[str, str], gene_id: str, name: str, transcript: str | None
) -> Feature:
    if not gene_id or not fields[0]:
        missing = "gene_id or ID" if fields[0] else "chromosome"
        raise InputError(f"{place}: the {fields[2]} has no {missing}: {quote(fields[8])}.")
    start, end = parse_range(place, fields[3], fields[4])
    gene_type = _first(attributes, "gene_type", "gene_biotype", "biotype")
    strand = fields[6] if fields[6] in ("+", "-") else ""
    return Feature(fields[0], start, end, gene_id, checked_name(place, name), gene_type, transcript, strand)


def _first(attributes: dict[str, str], *keys: str) -> str:
    return next((attributes[key] for key in keys if attributes.get(key)), "")
