"""Genes and masks from the CSQ or ANN of a VCF."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.sets import SetLabel, SetOptions, read_sets
from tests.support.vcf_files import FORMS, sites_text, write

VEP = "Consequence annotations from Ensembl VEP. Format: "
ANN = (
    "Functional annotations: 'Allele | Annotation | Annotation_Impact | Gene_Name | Gene_ID | Feature_Type | "
    "Transcript_BioType' "
)


def members(sets):
    found = {name: sets.variants.take(entries).to_pylist() for name, entries in sets.members.items()}
    return {name: variants for name, variants in found.items() if variants}


@pytest.fixture
def read(tmp_path):
    def sets_of(*records, fields="Allele|Consequence|SYMBOL", key="CSQ", form="vcf", masks=None, gene_type=()):
        path = write(tmp_path / "sites", sites_text(records, key, fields if fields == ANN else VEP + fields), form)
        if masks:
            (masks_path := tmp_path / "masks").write_text(masks)
        return read_sets(path, None, SetOptions(masks=masks and masks_path, gene_type=gene_type))

    return sets_of


@pytest.mark.parametrize("form", FORMS)
def test_a_variant_has_its_most_severe_consequence_in_each_gene(read, form, caplog):
    sets = read(
        "1 10 A G G|synonymous_variant|B,G|splice_region_variant&stop_gained|B,G|missense_variant|A",
        "1 20 C T T|synonymous_variant|B,T|upstream_gene_variant|C",
        "1 30 C T T|splice_region_variant&synonymous_variant|B",
        "1 40 CAAA C -|inframe_deletion|B",
        "1 50 C T ",
        form=form,
    )
    assert list(sets.members) == [f"{gene}.{mask}" for gene in "BA" for mask in ("lof", "lof_missense", "synonymous")]
    assert members(sets) == {
        "B.lof": ["1:10:A:G"],
        "B.lof_missense": ["1:10:A:G", "1:40:CAAA:C"],
        "B.synonymous": ["1:20:C:T"],
        "A.lof_missense": ["1:10:A:G"],
    }
    assert (sets.labels["A.lof"], sets.labels["B.synonymous"]) == (
        SetLabel("A", "lof"),
        SetLabel("B", "synonymous", True),
    )
    assert "1 of its 5 records are not annotated" in caplog.text


def test_transcripts_that_count_and_loftee(read):
    records = (
        "1 10 A G E1||protein_coding|missense_variant|,E1||nonsense_mediated_decay|stop_gained|",
        "1 20 A G E1||protein_coding|stop_gained|LC",
        "1 30 A G E1||protein_coding|stop_gained|LC,E1||protein_coding|stop_gained|HC",
        "1 40 A G E2|L%3B1|lncRNA|splice_donor_variant|,E1|||stop_gained&NMD_transcript_variant|",
    )
    fields = "Gene|SYMBOL|BIOTYPE|Consequence|LoF"
    assert members(read(*records, fields=fields)) == {
        "E1.lof": ["1:30:A:G"],
        "E1.lof_missense": ["1:10:A:G", "1:20:A:G", "1:30:A:G"],
    }
    assert members(read(*records, fields=fields, gene_type=["lncRNA"], masks="M lof\n")) == {"L;1.M": ["1:40:A:G"]}
    with pytest.raises(InputError, match=r"no transcript of type 'miRNA'. It has 'lncRNA'"):
        read(*records, fields=fields, gene_type=["miRNA"])


def test_snpeff(read, caplog):
    sets = read(
        "1 10 C CT,T CT|frameshift_variant|HIGH|A|E1|transcript|protein_coding,"
        "T|synonymous_variant|LOW|A|E1|transcript|Coding,"
        "T|structural_interaction_variant|HIGH|A|E1|interaction|protein_coding",
        "1 20 C T T|intergenic_region|MODIFIER|A-B|E1-E2|intergenic_region|",
        key="ANN",
        fields=ANN,
    )
    assert members(sets) == {"A.lof": ["1:10:C:CT"], "A.lof_missense": ["1:10:C:CT"], "A.synonymous": ["1:10:C:T"]}
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("site", "alleles", "alts", "warning"),
    [
        ("A G,T", "T G", "T G", ""),
        ("a g", "G", "g", ""),
        ("CA C", "-", "C", ""),
        ("CA C", "C", "C", ""),
        ("C CAG", "AG", "CAG", ""),
        ("CAA C,CA", "A -", "CA C", ""),
        ("A AA,AAA", "A AA", "AA AAA", ""),
        ("CA TA,C", "C TA", "C TA", ""),
        ("CA CT,C,*", "T - *", "CT C ?", ""),
        ("CT C,CTT", "- T", "C CTT", ""),
        ("A <DEL>", "deletion", "<DEL>", ""),
        ("A G", "T G", "? G", "not in ALT"),
        ("CAA C,CA,TAA", "- T", "? TAA", "one allele or another"),
        ("C CT", "T CT", "? ?", "one allele or another"),
    ],
)
def test_entries_go_to_their_alleles(read, caplog, site, alleles, alts, warning):
    entries = ",".join(f"{allele}|stop_gained|G{i}" for i, allele in enumerate(alleles.split()))
    found = members(read(f"1 5 {site} {entries}", "1 9 A C C|stop_gained|other", masks="M lof\n"))
    assert [found.get(f"G{i}.M", ["?"])[0].split(":")[-1] for i in range(len(alts.split()))] == alts.split()
    assert warning in caplog.text if warning else "WARNING" not in caplog.text


@settings(max_examples=60, deadline=None)
@given(st.lists(st.text("AC", max_size=3), min_size=2, max_size=4, unique=True))
def test_alleles_without_their_first_base_are_never_misassigned(tmp_path_factory, tails):
    ref, *alts = ("A" + tail for tail in tails)
    entries = ",".join(f"{alt[1:] or '-'}|stop_gained|{alt}" for alt in alts)
    text = sites_text([f"1 5 {ref} {','.join(alts)} {entries}", "1 9 A C C|missense_variant|other"])
    found = members(read_sets(write(tmp_path_factory.mktemp("vcf") / "sites", text)))
    assert [found.get(f"{alt}.lof") for alt in alts] == [[f"1:5:{ref}:{alt}"] for alt in alts]


def test_allele_numbers_decide_unless_the_record_has_been_split(read):
    entries = "-|frameshift_variant|A|2,-|inframe_deletion|A|1"
    sets = read(
        f"1 5 CAAA C,CAA {entries}",
        "1 9 A T G|stop_gained|A|1,T|synonymous_variant|A|2",
        fields="Allele|Consequence|SYMBOL|ALLELE_NUM",
    )
    assert (members(sets)["A.lof"], members(sets)["A.synonymous"]) == (["1:5:CAAA:CAA"], ["1:9:A:T"])


def test_masks_of_terms_and_groups(read, caplog):
    records = [
        "1 1 A G G|stop_gained|A",
        "1 2 A G G|splice_region_variant|A",
        "1 3 A G G|synonymous_variant&new_term|A",
    ]
    sets = read(*records, masks="M1 LoF, splice_region_variant\nM2 synonymous_variant\nM3 synonymous,stop_gained\n")
    assert members(sets) == {"A.M1": ["1:1:A:G", "1:2:A:G"], "A.M2": ["1:3:A:G"], "A.M3": ["1:1:A:G", "1:3:A:G"]}
    assert [label.control for label in sets.labels.values()] == [False, True, False]
    assert "not known, and put a variant in no mask: 'new_term'" in caplog.text


def test_files_by_chromosome_and_a_symbol_on_several(tmp_path):
    for contig, genes in {"10": "A", "2": "A", "X": "P", "Y": "P"}.items():
        write(tmp_path / f"chr{contig}.vcf.gz", sites_text([f"chr{contig} 1 A G G|stop_gained|{genes}"]), "bgzip")
    (tmp_path / "chr2.vcf.gz.tbi").write_text("an index")
    genes = [label.gene for label in read_sets(tmp_path / "chr*").labels.values()]
    assert genes[::3] == ["A@2", "A@10", "P", "P@Y"]
    with pytest.raises(InputError, match="no VCF or BCF file matches"):
        read_sets(tmp_path / "*.txt")


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ("1 1 A G x", {"key": "EFF"}, "no ##INFO line for CSQ or ANN"),
        ("1 1 A G x", {"fields": ""}, "does not list its fields"),
        ("1 1 A G x", {"fields": "Allele|SYMBOL"}, "must have Consequence, and SYMBOL or Gene"),
        ("1 1 A G G|stop_gained", {}, "sites, line 6: an entry of CSQ has 2 fields where the header's Format has 3"),
        ("1 1 A G G|stop_gained", {"form": "bcf"}, "sites, record 1: an entry of CSQ has 2 fields"),
        ("1 1 A G G||A", {}, "line 6: the entry 'G||A' has no consequence"),
        ("1 x A G G|stop_gained|A", {}, "line 6: the position 'x'"),
        ("1 1 A G G|stop_gained|A%09B", {}, "line 6: the name .* holds a tab"),
        ("1 1 A G,T stop_gained|A", {"fields": "Consequence|Gene"}, "line 6: 2 ALT alleles, but CSQ has neither"),
        ("1 1 A G ", {}, "none of its 1 records has a value"),
        ("1 1 A G G|intron_variant|A", {}, "no variant is in any mask. .*1 intron_variant"),
        ("1 1 A G G|stop_gained|A", {"masks": "M pLoF\n"}, "masks: unknown categories: 'pLoF'"),
    ],
)
def test_bad_files(read, record, options, message):
    with pytest.raises(InputError, match=message.replace("|", r"\|")):
        read(record, **options)
