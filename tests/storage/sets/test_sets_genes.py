"""GTF and GFF3 files in the dialects of their publishers. The genes are invented."""

import csv
import gzip
import io
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.sets import Region, SetOptions, read_sets


def line(contig, kind, start, end, attributes):
    return f"{contig}\tsource\t{kind}\t{start}\t{end}\t.\t+\t.\t{attributes}\n"


def as_spreadsheet(text):
    out = io.StringIO()
    csv.writer(out, delimiter="\t").writerows(row.split("\t") for row in text.splitlines())
    return out.getvalue()


GENCODE = (
    "##description: a test\n"
    + line("1", "gene", 100, 900, 'gene_id "G1.2"; gene_type "protein_coding"; gene_name "A"; level 2;')
    + line("1", "exon", 100, 200, 'gene_id "G1.2"; transcript_id "T1"; gene_type "protein_coding"; gene_name "A";')
    + line("X", "gene", 5, 50, 'gene_id "G2.1"; gene_type "lncRNA"; gene_name "B";')
)
GENCODE_GFF3 = (
    "##gff-version 3\n"
    + line("1", "gene", 100, 900, "ID=G1.2;gene_id=G1.2;gene_type=protein_coding;gene_name=A")
    + line("1", "transcript", 100, 200, "ID=T1;Parent=G1.2;gene_name=A")
    + line("X", "gene", 5, 50, "ID=G2.1;gene_type=lncRNA;gene_name=B")
)
FORMS = {
    "GENCODE GTF": GENCODE,
    "GENCODE GFF3": GENCODE_GFF3,
    "Ensembl GTF": "#!genome-build x\n" + GENCODE.replace("gene_type", "gene_biotype"),
    "Ensembl GFF3": line("1", "chromosome", 1, 9999, "ID=chromosome:1")
    + line("1", "biological_region", 1, 9, "logic_name=cpg")
    + line("1", "gene", 100, 900, "ID=gene:G1;Name=A;biotype=protein_coding;gene_id=G1")
    + line("1", "mRNA", 100, 900, "ID=transcript:T1;Parent=gene:G1;Name=A-201")
    + "###\n"
    + line("X", "ncRNA_gene", 5, 50, "ID=gene:B;biotype=lncRNA"),
    "RefSeq GFF3": line("NC_099991.1", "region", 1, 9999, "ID=r1;Name=1;chromosome=1;genome=chromosome")
    + line("NC_099991.1", "gene", 100, 900, "ID=gene-A;Name=A;gene_biotype=protein_coding")
    + line("NC_099992.1", "region", 1, 9999, "ID=r2;Name=X;chromosome=X;genome=chromosome")
    + line("NC_099992.1", "pseudogene", 5, 50, "ID=gene-B;Name=B;gene_biotype=pseudogene"),
    "RefSeq GTF": line("NC_000001.11", "gene", 100, 900, 'gene_id "A_1"; gene "A"; gene_biotype "protein_coding";')
    + line("NC_000023.11", "gene", 5, 50, 'gene_id "B"; transcript_id ""; note "not; gene_name x";'),
    "UCSC without gene lines": line("1", "exon", 700, 900, 'gene_id "A"; transcript_id "T1";')
    + line("X", "exon", 5, 50, 'gene_id "B"; transcript_id "T3";')
    + line("1", "CDS", 300, 400, 'gene_id "A"; transcript_id "T1";')
    + line("1", "exon", 100, 350, 'gene_id "A"; transcript_id "T2";'),
    "one gene without its line": GENCODE.replace("X\tsource\tgene", "X\tsource\texon"),
    "the gene after its exon": "".join(GENCODE.splitlines(True)[i] for i in (2, 1, 3)),
    "GFF3 of transcripts": line("1", "mRNA", 100, 900, "ID=T1;geneID=A")
    + line("1", "exon", 100, 200, "Parent=T1")
    + line("X", "transcript", 5, 50, "ID=T2;geneID=G2;gene_name=B"),
    "a transcript typed as a gene": GENCODE_GFF3.replace("\ttranscript", "\tpseudogene"),
    "capitals": GENCODE_GFF3.replace("\tgene\t", "\tGene\t"),
    "unquoted": GENCODE.replace('"', ""),
    "sequences": GENCODE_GFF3 + "##FASTA\n>1\nACGT\n",
    "track line": "track name=genes\n" + GENCODE,
    "spreadsheet": as_spreadsheet(GENCODE),
    "Windows": "\ufeff" + GENCODE_GFF3.replace("\n", "\r\n"),
    "UTF-16": GENCODE.encode("utf-16"),
    "gzip": gzip.compress(GENCODE.encode()),
}


def read(folder, content, **options):
    (folder / "genes").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sets(folder / "genes", options=SetOptions(**options))


def spans(sets):
    return {one.name: [(region.contig, region.start, region.end) for region in one.regions] for one in sets}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert spans(read(tmp_path, FORMS[form])) == {"A": [("1", 100, 900)], "B": [("X", 5, 50)]}


@pytest.mark.parametrize("form", [form for form in FORMS if form.startswith(("GENCODE", "Ensembl", "RefSeq"))])
def test_gene_type_and_window(tmp_path, form):
    assert spans(read(tmp_path, FORMS[form], gene_type=["protein_coding"], window=500)) == {"A": [("1", 1, 1400)]}


def test_no_gene_is_lost_unseen(tmp_path, caplog):
    caplog.set_level("INFO", "bcmap")
    text = GENCODE_GFF3 + line("#N/A", "gene", 1, 2, "ID=C") + line("1", "locus", 1, 2, "ID=D")
    assert list(spans(read(tmp_path, text))) == ["A", "B", "C"]
    assert "are skipped: 1 locus" in caplog.text


def test_a_scaffold_is_not_taken_for_its_chromosome(tmp_path):
    scaffold = line("NT_1.1", "region", 1, 999, "ID=r;Name=1;chromosome=1;genome=genomic")
    found = read(tmp_path, FORMS["RefSeq GFF3"] + scaffold + line("NT_1.1", "gene", 7, 9, "ID=gene-A-2;Name=A"))
    assert list(spans(found)) == ["A", "B", "A@NT_1.1:7-9"]
    assert found[0].regions == (Region("1", 100, 900, "NC_099991.1"),)


def test_genes_that_share_a_name_stay_apart(tmp_path):
    genes = [
        ("chrY", "P_PAR_Y", "P"),
        ("chrX", "P", "P"),
        ("chr1", "U1", "U"),
        ("chr2", "U2", "U"),
        ("chr2", "U3", "U"),
    ]
    text = "".join(line(c, "gene", i, 90, f'gene_id "{g}"; gene_name "{n}";') for i, (c, g, n) in enumerate(genes, 1))
    assert list(spans(read(tmp_path, text))) == ["P@chrY:1-90", "P", "U@chr1:3-90", "U@chr2:4-90", "U@chr2:5-90"]


def test_distant_copies_under_one_id_leave_out_what_lies_between(tmp_path):
    text = "".join(line("1", "exon", at, at + 9, f'gene_id "A"; transcript_id "T{at}";') for at in (10, 9_000_000))
    assert spans(read(tmp_path, text)) == {"A": [("1", 10, 19), ("1", 9_000_000, 9_000_009)]}


@settings(max_examples=60)
@given(
    genes=st.dictionaries(
        st.text("aé7<>=+;%,# ", min_size=1, max_size=6).filter(lambda name: name == name.strip()),
        st.tuples(st.sampled_from(["1", "chrX"]), st.lists(st.integers(1, 10**9), min_size=1, max_size=4)),
        min_size=1,
        max_size=5,
    ),
    dialect=st.sampled_from(["GFF3", "GTF", "exons"]),
)
def test_any_genes_are_read_back(tmp_path_factory, genes, dialect):
    text = ""
    for number, (name, (contig, exons)) in enumerate(genes.items()):
        own = part = f'gene_id "G{number}"; gene_name "{name}"; transcript_id "T{number}";'
        if dialect == "GFF3":
            own, part = f"ID=G{number};Name={quote(name)}", f"Parent=G{number}"
        text += line(contig, "gene", min(exons), max(exons), own) * (dialect != "exons")
        text += "".join(line(contig, "exon", at, at, part) for at in exons)
    expected = {name: [(contig, min(exons), max(exons))] for name, (contig, exons) in genes.items()}
    assert spans(read(tmp_path_factory.mktemp("genes"), text)) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GENCODE + "X\tsource\texon\t5", {}, "line 5: 4 fields, but GTF and GFF3 have 9"),
        (GENCODE.replace("\t", " "), {}, "line 2: 1 fields.*separated by tabs"),
        (GENCODE.replace("\t5\t50", "\t50\t5"), {}, "line 4: the end, 5, is before"),
        (GENCODE.replace("\t50", "\t1.23E+08"), {}, "line 4: the end, '1.23E"),
        (GENCODE + line("1", "gene", 1, 2, 'note "x";'), {}, "line 5: the gene has no gene_id"),
        (GENCODE_GFF3.replace("=B", "=B%09C"), {}, "line 4: the name .* holds a tab"),
        (line("1", "repeat", 1, 2, "ID=r"), {}, "no genes"),
        (GENCODE, {"gene_type": ["lncRNA", "coding"]}, "no gene of type 'coding'.*protein_coding, lncRNA"),
        (FORMS["UCSC without gene lines"], {"gene_type": ["protein_coding"]}, "It has no gene_type"),
        (GENCODE, {"masks": "m"}, "--masks applies to .* is a GTF or GFF3 file"),
        ("1 5 9 A\n", {"gene_type": ["lncRNA"]}, "--gene-type applies to .* is a region file"),
    ],
)
def test_refusals(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)
