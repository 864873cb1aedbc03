"""`loci.tsv` and the export for fine-mapping, through the commands."""

import json
import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy.stats import norm

import bcmap
from bcmap.results.loci import read_loci
from bcmap_storage.locations import locate
from tests.support import ld
from tests.support.folders import snapshot
from tests.support.studies import read_tsv

ONE = bcmap.Resources(threads=1)
PLAIN = {"clump_p1": 1e-4, "clump_p2": 0.01, "clump_r2": 0.5, "clump_kb": 250}
GENES = [
    ("chr1", 3_990_000, 4_010_000, "-", "LINC1", "lncRNA"),
    ("chr1", 4_000_000, 4_000_500, "+", "MIR1", "miRNA"),
    ("chr1", 4_030_000, 4_090_000, "+", "CODING", "protein_coding"),
    ("chrX", 1, 1000, "+", "FAR", "protein_coding"),
]


@pytest.fixture(scope="module", autouse=True)
def _no_page():
    with mock.patch("bcmap.report.write_report"):
        yield


@pytest.fixture(scope="module")
def linked():
    return ld.linked_study()


@pytest.fixture(scope="module")
def root(linked, tmp_path_factory):
    """With the folders `joint` and `each`, which tests copy or only read."""
    root = tmp_path_factory.mktemp("loci")
    options = {name: value for name, value in linked.write(root).items() if name != "sets"}
    options |= {"kinship_model": "sparse", "pcs": 0, "store": root / "store"}
    (root / "unrelated.tsv").write_text("ID1\tID2\tKinship\ns0\ts2\t0.125\n")
    options |= {"kinship": root / "unrelated.tsv", "kinship_scale": "kinship"}
    bcmap.run(bcmap.Model(**options), out=root / "joint", resources=ONE)
    bcmap.run(bcmap.Model(**options | {"traits": "null,a,b,c"}, each=True), out=root / "each", resources=ONE)
    line = '{}\tsource\tgene\t{}\t{}\t.\t{}\t.\tgene_id "{}"; gene_type "{}";\n'
    (root / "genes.gtf").write_text("".join(line.format(*gene) for gene in GENES))
    return root


def scan(root, out, kind="joint", clumping=None, tests=None, **options):
    options |= {"clumping": clumping and bcmap.Clumping(**clumping), "tests": tests and bcmap.Tests(**tests)}
    return bcmap.scan(out, fit=root / kind, resources=ONE, **options).load()


def copied(root, kind, tmp_path):
    return shutil.copytree(root / kind, tmp_path / kind)


def assert_plain(out, source, depths, people=slice(None), trait=None):
    table, counts = read_tsv(out / "loci.tsv"), source.counts[:, people]
    table = table if trait is None else table[table.trait == trait]
    expected = ld.clumps(counts, source.table, depths, *PLAIN.values())
    assert len(expected) > 3 and list(table.variant_id) == list(source.table.id[list(expected)])
    spans = [source.table.position[rows] for rows in expected.values()]
    assert table[["start", "end", "n_variants"]].values.tolist() == [[min(x), max(x), len(x)] for x in spans]
    assert list(table.n_significant) == [np.sum(depths[rows] >= 4) for rows in expected.values()]


def nearest_causal(lead):
    """Chance may make a close neighbour the lead."""
    return next(name for name, row in ld.CAUSAL.items() if abs(row - int(lead[1:])) <= 3)


def test_by_default_each_signal_is_one_locus_however_strong(root, tmp_path):
    table, rows = read_tsv(root / "joint" / "loci.tsv"), ld.CAUSAL
    assert sorted(nearest_causal(name) for name in table.variant_id) == sorted(rows)
    each = read_tsv(root / "each" / "loci.tsv")
    planted = {"a": ["strong", "second"], "b": ["other", "on_x"], "c": ["other"]}
    found = sorted((trait, nearest_causal(name)) for trait, name in zip(each.trait, each.variant_id, strict=True))
    assert found == sorted((trait, name) for trait, names in planted.items() for name in names)
    bcmap.write_report(out := copied(root, "joint", tmp_path), clumping=bcmap.Clumping(clump_r2=0.1), resources=ONE)
    plain = read_tsv(out / "loci.tsv")
    assert len(plain) > len(table) and plain.n_significant.sum() == table.n_significant.sum()


def test_other_options_give_plain_clumping_and_no_new_scan(root, linked, tmp_path, cli):
    out = copied(root, "joint", tmp_path)
    before = snapshot(out / "results.zarr")
    assert cli("report", "--out", out, "--clump-p1", 1e-4, "--clump-p2", 0.01, "--clump-r2", 0.5).status == 0
    assert cli("scan", "--out", out, "--clump-kb", 250, "--threads", 1).status == 0
    assert snapshot(out / "results.zarr") == before
    assert_plain(out, linked.source, bcmap.open_results(out).neg_log_10_p_omnibus.values)


def test_each_trait_is_clumped_in_its_own_people_whether_or_not_genotypes_are_held(root, linked, tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.loci.search._MOST_HELD", 40_000)
    bcmap.write_report(out := copied(root, "each", tmp_path), clumping=bcmap.Clumping(**PLAIN), resources=ONE)
    depths = bcmap.open_results(out).neg_log_10_p_trait
    for trait in "ab":
        assert_plain(out, linked.source, depths.sel(trait=trait).values, linked.phenotypes[trait].notna(), trait)


def test_windows_have_r2_with_the_lead(root, linked):
    locus = next(one for one in read_loci(locate(root / "each")).loci if one.chromosome == "X")
    counts = linked.source.counts[:, linked.phenotypes.b.notna()]
    assert locus.window.rows.tolist() == list(range(locus.row - 50, locus.row + 51))
    np.testing.assert_allclose(
        locus.window.r2, [ld.r2(counts[locus.row], counts[j]) for j in locus.window.rows], atol=1e-4
    )


def test_streamed_dosages_of_fewer_people_in_any_order_with_copies(root, linked, tmp_path):
    rng, people = np.random.default_rng(1), np.arange(1400)[::-1]
    source = linked.source.take_samples(people).take_variants(np.r_[rng.permutation(600), 100, 100])
    source.counts[-1] = source.counts[0]  # It has a strong variant's name, and other genotypes.
    blurred = np.abs(source.counts - rng.integers(0, 9, source.counts.shape) / 32).clip(0, 2)
    source, table = replace(source, counts=blurred), source.table
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=1,Type=Float,Description="">', "##contig=<ID=1>"]
    lines += [
        "##contig=<ID=2>",
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *source.samples.id]),
    ]
    for *place, row in zip(table.contig, table.position, table.id, blurred.tolist(), strict=True):
        lines.append("\t".join(map(str, [*place, "G\tA\t.\t.\t.\tDS", *row])).replace("nan", "."))
    (tmp_path / "d.vcf").write_text("\n".join(lines) + "\n")
    results = scan(root, out := tmp_path / "out", genotypes=tmp_path / "d.vcf", stream=True)
    bcmap.write_report(out, clumping=bcmap.Clumping(**PLAIN), resources=ONE)
    assert_plain(out, source, results.neg_log_10_p_omnibus.values)


@pytest.mark.parametrize("kind", ["joint", "each"])
def test_a_merge_has_the_single_scans_loci_and_says_if_genotypes_are_gone(root, linked, tmp_path, kind, caplog):
    cut = linked.source.take_variants(slice(0, 110)).write(tmp_path / "cut")
    scan(root, tmp_path / "1", kind, genotypes=cut, stream=True)
    scan(root, tmp_path / "2", kind, genotypes=linked.source.take_variants(slice(110, None)).write(tmp_path / "rest"))
    bcmap.merge(parts := [tmp_path / "2", tmp_path / "1"], out=(out := tmp_path / "all"), resources=ONE)
    assert (out / "loci.tsv").read_text() == (root / kind / "loci.tsv").read_text()
    documents = [json.loads((one / "loci.json").read_text())["loci"] for one in (out, root / kind)]
    assert [one["window"] for one in documents[0]["loci"]] == [one["window"] for one in documents[1]["loci"]]
    (tmp_path / "cut.bed").unlink()
    bcmap.write_report(out, clumping=bcmap.Clumping(genes=root / "genes.gtf"), resources=ONE)
    assert "by distance" not in caplog.text and read_loci(locate(out)).loci[0].window.r2.min() >= 0
    bcmap.merge(parts, out=(out := tmp_path / "again"), resources=ONE)
    found = read_loci(locate(out))
    assert "chromosome 1 are by distance" in caplog.text and "cut.bed" in found.warnings[0]
    assert np.isnan(found.loci[0].window.r2).all() and found.loci[0].variant_id == "v100"
    with pytest.raises(bcmap.InputError, match=r"needs the genotypes that were scanned.*cut\.bed"):
        bcmap.export(out, format="susie", locus=1)


@pytest.mark.parametrize("kind", ["joint", "each"])
def test_conditioning_removes_a_locus_and_enters_the_ld(root, linked, tmp_path, kind):
    scan(root, tmp_path, kind, tests={"chr": "1"}, condition="v100")
    assert list(map(nearest_causal, read_tsv(tmp_path / "loci.tsv").variant_id)) == ["second"]
    table, matrix = bcmap.export(tmp_path, format="susie", locus="chr1:3900000-4200000", traits="a")
    counts, rows = linked.source.counts, [int(name[1:]) for name in read_tsv(table).variant_id]
    covariates, called = np.column_stack([linked.phenotypes[linked.covariates], counts[100]]), ~np.isnan(counts[100])
    assert rows == [row for row in range(90, 121) if row != 100]
    np.testing.assert_allclose(
        np.loadtxt(matrix), ld.adjusted_ld(counts[rows][:, called], covariates[called]), atol=1e-4
    )


def test_genes_come_from_the_flag_or_the_sets(root, tmp_path):
    scan(root, tmp_path / "sets", tests={"sets": root / "genes.gtf", "chr": "1"})
    bcmap.write_report(out := copied(root, "joint", tmp_path), clumping=bcmap.Clumping(genes=root / "genes.gtf"))
    for folder in (tmp_path / "sets", out):
        assert read_tsv(folder / "loci.tsv").iloc[0, -4:].tolist() == ["LINC1,MIR1", 0, "CODING", 30_000]
    loci = {locus.chromosome: locus for locus in read_loci(locate(out)).loci[::-1]}
    assert [(gene.name, gene.strand) for gene in loci["1"].window.genes] == [(g[4], g[3]) for g in GENES[:3]]
    assert (loci["2"].nearest_genes, loci["X"].nearest_genes, loci["X"].gene_distance) == (
        (),
        ("FAR",),
        loci["X"].position - 1000,
    )
    bcmap.write_report(tmp_path / "sets", clumping=bcmap.Clumping(genes="none"))
    assert read_tsv(tmp_path / "sets" / "loci.tsv").nearest_genes.isna().all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\t5\t9\tA\n", "not a GTF or GFF3"),
        ('1\ts\tgene\t1\t9\t.\t+\t.\tgene_id "A";\n1\ts\tgene\t9\n', "line 2"),
        ('scaffold\ts\tgene\t1\t9\t.\t+\t.\tgene_id "A";\n', "none of the variants' chromosomes"),
    ],
)
def test_a_bad_gene_file_is_refused_and_changes_nothing(root, tmp_path, cli, text, message):
    (genes := tmp_path / "bad.gtf").write_text(text)
    new, before = tmp_path / "new", snapshot(root / "joint")
    run = ["run", "--genotypes", root / "study.bed", "--pheno", root / "phenotypes.tsv", "--traits", "a", "--out", new]
    again = [[name, "--out", root / "joint"] for name in ("scan", "report")]
    for command in (run, ["merge", root / "joint", "--out", new], *again):
        outcome = cli(*command, "--genes", genes)
        assert outcome.status and message in outcome.err and "bad.gtf" in outcome.err
    after = snapshot(root / "joint")
    assert not new.exists() and {name for name in after if after[name] != before.get(name)} <= {"bcmap.log"}


def test_the_users_table_is_spared_and_no_hits_read_no_genotypes(root, tmp_path):
    (tmp_path / "loci.tsv").write_text("mine")
    scan(root, tmp_path, tests={"chr": "2"})
    assert len(read_tsv(tmp_path / "bcmap_loci.tsv")) == 1
    with mock.patch("bcmap.loci.search.Sources", side_effect=AssertionError):
        scan(root, tmp_path, tests={"region": "2:3000000-3300000"}, overwrite=True)
    assert (tmp_path / "loci.tsv").read_text() == "mine" and read_tsv(tmp_path / "bcmap_loci.tsv").empty
    assert read_loci(locate(tmp_path)).file == "bcmap_loci.tsv"


@pytest.mark.parametrize(("kind", "lead"), [("joint", "v450"), ("each", "v748")])
def test_the_export_has_the_traits_own_ld_and_the_scans_z(root, linked, tmp_path, kind, lead):
    table, matrix = bcmap.export(root / kind, format="susie", locus=lead, traits="b" * (kind == "joint"), to=tmp_path)
    table, own = read_tsv(table), linked.phenotypes.b.notna()
    rows = [int(name[1:]) for name in table.variant_id]
    expected = ld.adjusted_ld(linked.source.counts[rows][:, own], linked.phenotypes[linked.covariates][own].values)
    np.testing.assert_allclose(np.loadtxt(matrix), expected, atol=1e-4)
    deviates, top = np.sign(table.beta) * norm.isf(10**-table.neg_log_10_p / 2), table.z.abs().argmax()
    assert table.variant_id[top] == lead and table.z[top] == pytest.approx(deviates[top], rel=1e-4)
    near = deviates.abs() < 1.9
    assert near.any() and len(table) == 101
    np.testing.assert_allclose(table.uncorrected_z[near], deviates[near], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs --locus"),
        ({"locus": 5}, "has 4 loci"),
        ({"locus": "7:1-9"}, "no chromosome '7'"),
        ({"locus": "1:1-9"}, "no variant in 1:1-9"),
        ({"locus": 1, "format": "regenie"}, "applies to --format susie"),
    ],
)
def test_a_bad_locus_is_refused(root, tmp_path, options, message):
    with pytest.raises(bcmap.InputError, match=message):
        bcmap.export(root / "joint", **{"format": "susie"} | options, to=tmp_path / "to")
    assert not (tmp_path / "to").exists()


@pytest.mark.parametrize("options", [{"clump_r2": "high"}, {"clump_r2": "nan"}, {"clump_p1": 0}, {"clump_kb": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(bcmap.InputError, match="--clump-"):
        bcmap.Clumping(**options)
