"""From files of sets to rows of the store, and on to p-values."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bcmap
from bcmap.selection import lookup
from bcmap.selection import variants as selection
from bcmap.selection.variants import given_sets, named_variants, resolve_sets, select_variants
from bcmap_storage.frequencies import model as frequency_model
from bcmap_storage.locations import locate
from bcmap_storage.sets import Region
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.zarr_io.arrays import Array
from tests.support.studies import PUBLISHED, analyse, flags, read_tsv
from tests.support.vcf_files import sites_text

# Chromosome, position, ID, ALT and REF.
VARIANTS = """1 100 rs1 G A | 1 200 . C T | 1 300 twin G A | 1 300 twin T A | 1 400 . AT A | 1 400 . A AT |
2 50 rs2 T C | 23 70 rs3 G A | 25 60 rs4 G A | 1 150 late CA C | NC_000005.10 9 rs5 A C"""


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """In chunks of four variants."""
    contig, position, *text = zip(*(row.split() for row in VARIANTS.split("|")), strict=True)
    contigs, root = list(dict.fromkeys(contig)), locate(tmp_path_factory.mktemp("variants"))
    columns = {"contig": np.array([*map(contigs.index, contig)], np.int32), "position": np.array(position, np.int64)}
    columns |= dict(zip(("id", "effect_allele", "other_allele"), np.array(text, object), strict=True))
    arrays = {}
    for name, values in columns.items():
        dtype = "string" if values.dtype == object else values.dtype.name
        arrays[name] = Array(root / name, values.shape, dtype, 4, ("variant",))
        for chunk in range(arrays[name].n_chunks):
            arrays[name].write_chunk(chunk, values[4 * chunk : 4 * chunk + 4])
    return VariantTable(contigs, arrays)


@pytest.fixture
def resolve(table, tmp_path):
    """Options whose text ends a line are saved as files."""

    def resolved(**options):
        for name, value in options.items():
            if isinstance(value, str) and value.endswith("\n"):
                (tmp_path / name).write_text(value)
                options[name] = tmp_path / name
        tests = bcmap.Tests(**options)
        return resolve_sets(table, tests, select_variants(table, tests, None), None)

    return resolved


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("rs2 rs1 1:100:A:G", [0, 6]),
        ("1:200:T:C chr2:50_C/T", [1, 6]),
        ("01:200:c:t 2_50_T_C", [1, 6]),
        ("rs1 1:200:T:G 3:200:T:C 1:201:T:C", [0]),
        ("rs1 .", [0]),
        ("rs1 twin", [0]),
        ("1:300:A:T", [3]),
        ("1:400:A:AT", [4]),
        ("1:400:AT:A", [5]),
        ("1:150:CA:C", [9]),
        ("chrX:70:A:G X:60:A:G", [7, 8]),
    ],
)
def test_variants_are_found_by_id_or_by_position_and_alleles(resolve, names, rows):
    assert resolve(sets=f"A var {names}\n")[0].rows.tolist() == rows
    assert resolve(sets=f"A 1 1 {names.replace(' ', ',')}\n")[0].rows.tolist() == rows


def test_a_deletion_does_not_take_the_row_of_a_listed_insertion(resolve):
    assert [one.rows.tolist() for one in resolve(sets="A var 1:150:C:CA\nB var 1:150:CA:C\n")] == [[9], []]


def test_equal_hashes_are_not_a_match(table):
    with mock.patch.object(lookup, "_hashes", lambda texts: np.array([*map(len, texts)], np.int64)):
        assert lookup.match_variants(table, ["rs2", "rs9"]).single_rows().tolist() == [6, -1]


def test_missing_and_repeated_ids_are_never_used_silently(resolve, table, caplog):
    (found,) = resolve(sets="1 1 999 A\n", set_weights="rs1 2\ntwin 3\n. 4\n1:400:A:AT 5\n")
    np.testing.assert_array_equal(found.weights, [2, np.nan, np.nan, np.nan, 5, np.nan, np.nan])
    assert "such as 'twin', each fit several genotyped variants, which are left out" in caplog.text
    assert resolve(sets="1 1 999 A\n", extract="twin\n.\nrs1\n")[0].rows.tolist() == [0, 2, 3]
    assert "such as 'twin', each fit several genotyped variants, which are all scanned" in caplog.text
    assert "1 of its 3 variants are not genotyped, such as '.'" in caplog.text
    assert named_variants(table, ["1:300:A:T", "1:200", "rs2"]) == [3, 1, 6]


def test_little_overlap_is_warned_of_and_none_is_refused(resolve, caplog):
    resolve(sets="A var rs1 x1 x2\n")
    assert "ONLY 1 of its 3 variants" in caplog.text
    for options in ({"sets": "A var x1\n"}, {"extract": "x1\n"}, {"sets": "1 1 9 A\n", "set_weights": "x1 1\n"}):
        with pytest.raises(bcmap.InputError, match=r"The file has 'x1'; the genotypes have 'rs1' \(1:100:A:G\)"):
            resolve(**options)


def test_a_group_files_weights_follow_their_variants_and_yield_to_the_flag(resolve, caplog):
    groups = "A var rs2 absent rs1\nA weight 1 2 3\nB var rs1\n"
    weighted, plain = resolve(sets=groups)
    assert (weighted.rows.tolist(), weighted.weights.tolist(), plain.weights) == ([0, 6], [3, 1], None)
    assert resolve(sets=groups, chr="2")[0].weights.tolist() == [1]
    assert resolve(sets=groups, set_weights="beta")[0].weights is None
    assert resolve(sets=groups, set_weights="rs1 7\nrs2 8\n")[0].weights.tolist() == [7, 8]
    assert caplog.text.count("its weights are not used") == 2
    with pytest.raises(bcmap.InputError, match="set 'A': the variant 'rs1' at 1:100 has two weights"):
        resolve(sets="A var rs1 1:100:A:G\nA weight 1 2\n")


def test_genes_reach_plinks_pseudo_autosomal_contig_and_accessions(resolve):
    places = {"chrX": 65, "NC_000002.12": 45, "NC_000005.10": 14, "chr1": 145, "chr9": 1}
    genes = "".join(f'{c}\ts\tgene\t{at}\t{at}\t.\t+\t.\tgene_id "G{at}";\n' for c, at in places.items())
    assert [one.rows.tolist() for one in resolve(sets=genes, window=5)] == [[7, 8], [6], [10], [9], []]
    assert [one.rows.tolist() for one in resolve(sets=genes, window=4)] == [[]] * 5


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(["1", "2", "7"]), st.integers(1, 9), st.integers(0, 6)), max_size=5))
def test_regions_hold_what_a_plain_search_finds(table, ranges):
    regions, variants = [Region(c, 50 * at, 50 * (at + n)) for c, at, n in ranges], table.take(np.arange(len(table)))
    for region, rows in zip(regions, lookup.rows_in_regions(table, regions), strict=True):
        inside = (region.start <= variants.position) & (variants.position <= region.end)
        assert sorted(rows) == np.flatnonzero(inside & (variants.contig == region.contig)).tolist()


def test_overlapping_windows_share_their_rows_and_large_sets_get_a_note(resolve, monkeypatch, caplog):
    monkeypatch.setattr(selection, "MAX_SET_VARIANTS", 4)
    large, small = resolve(sets="1 200 400 A\n1 300 400 B\n")
    assert np.shares_memory(large.rows, small.rows)
    assert (large.note, small.note) == ("more than 4 variants", "")
    assert "1 sets, such as 'A', have more than 4" in caplog.text


@pytest.mark.parametrize(
    ("given", "cutoffs"),
    [
        ("0.010, 1e-4,Singletons,.5", ("0.01", "0.0001", "singleton", "0.5")),
        ([1e-5, np.float32(0.01), "0.1%"], ("0.00001", "0.01", "0.001")),
        (0.01, ("0.01",)),
    ],
)
def test_cutoffs_have_one_spelling(given, cutoffs):
    assert bcmap.Tests(maf_cutoffs=given).maf_cutoffs == cutoffs


@pytest.mark.parametrize("given", ["5", "0", "0,01", "-0.1", "nan", "rare", 0.51, "0.01,1%", "singleton,singletons"])
def test_bad_cutoffs(given):
    with pytest.raises(bcmap.InputError, match="--maf-cutoffs"):
        bcmap.Tests(maf_cutoffs=given)


def test_sets_have_their_gene_mask_and_cutoffs(resolve):
    files = {"annotations": "rs1 A.1 D lof\n", "masks": "M lof\nS synonymous\n"}
    assert [
        (one.name, one.gene, one.mask, one.control, one.cutoffs, one.note)
        for one in resolve(sets="A.1 1 1 rs1\n", maf_cutoffs=0.1, **files)
    ] == [
        ("A.1.M", "A.1", "M", False, ("0.1",), ""),
        ("A.1.S", "A.1", "S", True, ("0.1",), "no variants"),
        ("A.1.D.M", "A.1", "D.M", False, ("0.1",), ""),
        ("A.1.D.S", "A.1", "D.S", True, ("0.1",), "no variants"),
    ]
    (masked,) = resolve(sets="A var rs1\nA anno lof\nA weight 2\n", masks="M lof\n", set_weights="beta")
    (plain,) = resolve(sets="1 1 999 B\n")
    assert [(one.gene, one.mask, one.cutoffs) for one in (masked, plain)] == [("A", "M", ()), ("B", "", ())]


def test_an_annotated_vcf_is_matched_by_position_and_alleles(resolve):
    records = ["chr1 300 A T T|stop_gained|A", "chr1 400 ATT AT,TTT AT|frameshift_variant|A", "X 60 A G G|stop_lost|B"]
    lof, on_x = resolve(sets=sites_text(records).decode(), maf_cutoffs=0.5)[::3]
    assert (lof.rows.tolist(), on_x.rows.tolist(), lof.cutoffs) == ([3, 5], [8], ("0.5",))


@pytest.mark.parametrize(
    "sets", ["1 1 999 A\n", "A var rs1 1:200:T:C 1:300:A:G 1:300:A:T 1:400:A:AT 1:400:AT:A late\n"]
)
@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("rs1 0.1\nchr1:200:C:T 0.8\ntwin 0.3\nrs2 0.4\n1:100:A:G 0.1\n", {0: 0.1, 1: 0.2}),
        ("ID REF ALT AF\ntwin A T,G 0.1,0.2\nrs1 A T 0.3\nlate CA C 0.6\n. T C 0.5\n", {3: 0.1, 2: 0.2, 9: 0.4}),
        ("1 100 A G 0\n1 400 ATT AT,ATTT 0.1,0.2\n1 150 CA C 0.3\n7 1 A G 0.1\n", {0: 0, 5: 0.1, 4: 0.2}),
        ("1 100 G A 0.9\n1 150 CA C 0.7\n", {0: 0.1, 9: 0.3}),
    ],
)
def test_frequencies_follow_their_variants(resolve, monkeypatch, caplog, sets, text, known):
    caplog.set_level("INFO", "bcmap")
    monkeypatch.setattr(frequency_model, "BLOCK_ENTRIES", 2)
    (found,) = resolve(sets=sets, maf_cutoffs=0.01, allele_frequencies=text)
    np.testing.assert_array_equal(found.frequencies, [known.get(row, np.nan) for row in (0, 1, 2, 3, 4, 5, 9)])
    assert f"{len(known)} of the 7 members of sets have a frequency" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allele_frequencies": "rs1 0.1\nrs2 0.1\n1:100:A:G 0.2\n"}, "line 3: the variant '1:100:A:G' already has"),
        ({"allele_frequencies": "rs2 0.1\n"}, "none of its .* The file has 'rs2'; the genotypes have 'rs1'"),
        ({"allele_frequencies": "2 9 A G 0.1\n"}, "none of its .* The file has '2:9:A:G'"),
        ({"allele_frequencies": "rs1 0.1\n", "maf_cutoffs": ()}, "applies to the cut-offs of --maf-cutoffs"),
        ({"allele_frequencies": "rs1 0.1\n", "maf_cutoffs": (), "sets": None}, "--allele-frequencies applies to sets"),
        ({"sets": None}, "--maf-cutoffs applies to sets"),
    ],
)
def test_frequencies_that_cannot_be_used(resolve, options, message):
    with pytest.raises(bcmap.InputError, match=message):
        resolve(**{"sets": "A var rs1\n", "maf_cutoffs": 0.01} | options)


@pytest.mark.parametrize("option", ["window", "gene_type", "annotations", "masks"])
def test_options_of_sets_need_sets(option):
    with pytest.raises(bcmap.InputError, match=f"--{option.replace('_', '-')} applies to sets"):
        given_sets(bcmap.Tests(**{option: "5"}), None)


def test_every_format_gives_the_same_p_values_and_names_stay_text(study, study_options, tmp_path):
    v, rows = study.source.table, {"<b>": study.sets["crossing"], "=1+1": study.sets["inside"]}
    placed = np.array(
        [f"chr{v.contig[i]}:{v.position[i]}_{v.effect_allele[i]}/{v.other_allele[i]}" for i in range(500)]
    )
    forms = [
        lambda name, r: f"{v.contig[r[0]]} {v.position[r[0]]} {v.position[r[-1]]} {name}",
        lambda name, r: f"{v.contig[r[0]]}\ts\tgene\t{v.position[r[0]]}\t{v.position[r[-1]]}\t.\t+\t.\tID={name}",
        lambda name, r: f"{name} 1 1 {','.join(v.id[r])}",
        lambda name, r: f"{name} var {' '.join(placed[r][::-1])}",
    ]
    tables = []
    for form in forms:
        (tmp_path / "given").write_text("\n".join(form(*item) for item in rows.items()))
        analyse(tmp_path / "out", **study_options | PUBLISHED | {"sets": tmp_path / "given"}, overwrite=True)
        tables.append(read_tsv(tmp_path / "out" / "sets.tsv"))
    assert tables[0]["set"].tolist() == list(rows)
    assert tables[0]["neg_log_10_p_value"].notna().all()
    assert all(tables[0].equals(other) for other in tables[1:])


def test_the_limit_counts_what_the_filters_leave(study_options, tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.association.sets.scan.MAX_TESTED_VARIANTS", 200)
    for max_maf, note in ((0.5, "more than 200 variants after the filters"), (0.1, "")):
        results = analyse(tmp_path, **study_options | PUBLISHED, max_maf=max_maf, overwrite=True)
        assert results.set_note.sel(set="wide").item() == note


def test_regenies_example(cli, outside_data, tmp_path):
    data = outside_data("formats")
    files = {name: data / f"example_3chr.{name}" for name in ("annotations", "masks", "setlist", "bed")}
    model = {"genotypes": files.pop("bed"), "pheno": data / "phenotype.txt", "traits": "Y1,Y2"} | PUBLISHED
    set_list = files.pop("setlist")
    outcome = cli("run", *flags(**model, **files, sets=set_list, out=tmp_path))
    assert outcome.status == 0
    assert "2 of its 4 categories are in no annotation" in " ".join(outcome.err.split())
    found = read_tsv(tmp_path / "sets.tsv").set_index("set")
    assert found.index.tolist() == [f"SET{number}.M{mask}" for number in "124" for mask in "123"]
    assert set(found.filter(regex="SET4|M3", axis=0)["note"]) == {"no variants"}

    annotations = [row.split() for row in files["annotations"].read_text().splitlines()]
    plain = {}
    for name, _, _, listed in map(str.split, set_list.read_text().splitlines()[:2]):
        for mask, taken in (("M1", ["pLof"]), ("M2", ["pLof", "missense"])):
            wanted = {variant for variant, owner, category in annotations if owner == name and category in taken}
            plain[f"{name}.{mask}"] = sorted(wanted.intersection(listed.split(",")))
    (tmp_path / "plain").write_text("".join(f"{name} {' '.join(ids)}\n" for name, ids in plain.items()))
    expected = analyse(tmp_path, **model, sets=tmp_path / "plain", overwrite=True)
    assert found["n_variants"][list(plain)].tolist() == [len(ids) for ids in plain.values()]
    p_values = found["neg_log_10_p_value"][list(plain)]
    np.testing.assert_allclose(p_values, expected.set_neg_log_10_p_value, rtol=1e-4, equal_nan=False)


def test_a_scan_with_other_sets_forgets_the_window(cli, study, study_options, tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    analyse(tmp_path, **study_options | PUBLISHED, window=1000)
    (tmp_path / "groups.txt").write_text("A var " + " ".join(study.source.table.id[40:44]) + "\n")
    assert cli("scan", "--out", tmp_path, "--sets", tmp_path / "groups.txt", "--overwrite").status == 0
    assert (tmp_path / "sets.tsv").read_text().splitlines()[1].startswith("A\t")
