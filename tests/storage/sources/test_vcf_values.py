"""What the records of a VCF or BCF file mean."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from bcmap_storage.errors import InputError
from tests.support.vcf_files import FORMS, counts_of, line, opened, text_of, write


@pytest.fixture(params=["vcf", "bcf"])
def read(request, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    return lambda *lines, field="auto": opened(write(tmp_path / "a", text_of(lines), request.param), field)


def check(source, expected):
    assert_allclose(counts_of(source), expected, atol=2e-4)


def test_calls_count_alt(read):
    source = read(line("0/0 0/1 1|0 1|1 ./. ./1 0/. . 0 1"), line("0 1 . 0 0 0 0 0 0 1"))
    assert source.encoding == "packed"
    check(source, [[0, 1, 1, 2, nan, nan, nan, nan, 0, 2], [0, 2, nan, 0, 0, 0, 0, 0, 0, 2]])


def test_sites_are_split_and_otherwise_kept_as_they_are(read, caplog):
    source = read(
        line("0/1 1/2 3/3 2", contig="chr09", position=9, name="rs1", alt="G,*,<DEL>", filters="low"),
        line("0/0 0/0 ./. 0", contig="scaffold_7", position=5, name="rs1", alt="."),
        line("0/0 0/1 1/1 0", contig="chrX", position=0, ref="ATTTTTTTTTTTTTTTTTTTT", filters="."),
    )
    check(source, [[1, 1, 0, 0], [0, 1, 0, 2], [0, 0, 2, 0], [0, 0, nan, 0], [0, 1, 2, 0]])
    variants = source.variants(0, 5)
    assert variants.contig.tolist() == ["9", "9", "9", "scaffold_7", "X"]
    assert variants.position.tolist() == [9, 9, 9, 5, 0]
    assert variants.id.tolist() == ["rs1"] * 4 + ["."]
    assert variants.effect_allele.tolist() == ["G", "*", "<DEL>", ".", "G"]
    assert variants.other_allele.tolist() == ["A"] * 4 + ["A" + 20 * "T"]
    assert "GT of 3 records. 1 are multi-allelic and are split by ALT. 1 did not pass FILTER" in caplog.text


@pytest.mark.parametrize(("field", "expected"), [("auto", 0.9), ("DS", 0.9), ("GP", 1.1), ("GT", 1)])
def test_the_field_is_chosen(read, field, expected):
    source = read(line("0/1:7:0.9:0.1,0.7,0.2", "GT:DP:DS:GP"), field=field)
    check(source, [[expected]])
    assert source.encoding == ("packed" if field == "GT" else "dosage")


def test_the_field_is_in_the_fingerprint(tmp_path):
    path = write(tmp_path / "a", text_of([line("0/1:0.9", "GT:DS")]))
    assert opened(path, "GT").fingerprint != opened(path, "DS").fingerprint == opened(path, "DS").fingerprint


def test_a_field_that_is_only_declared(read):
    assert read(line("0/1")).encoding == "packed"
    with pytest.raises(InputError, match=r"no record has DS\. --vcf-field can be GT"):
        counts_of(read(line("0/1"), field="DS"))


def test_records_and_calls_without_a_dosage(read, caplog):
    lines = line("0/1 1/1 ./."), line("0/1 0/0:0.5 ./.:.", "GT:DS"), line("0,1,0 0,0,1 .", "GP"), line("1 2 3", "DP")
    check(read(*lines), [[1, 2, nan], [1, 0.5, nan], [1, 2, nan], [nan] * 3])
    for outcome in ("their GP is used", "their GT is used", "their calls are missing"):
        assert f"1 records lack DS, so {outcome}" in caplog.text
    check(read(*lines, field="GT"), [[1, 2, nan], [1, 0, nan], [nan] * 3, [nan] * 3])


def test_dosages_of_several_alleles_and_slightly_out_of_range(read):
    source = read(line("0.2,1.5 . 2.001,-0.001", "DS", alt="G,T"), line("0 . 0", "DS", alt="."))
    check(source, [[0.2, nan, 2], [1.5, nan, 0], [0, nan, 0]])


def test_probabilities(read):
    source = read(
        line("0.1,0.2,0.7 10,6.9897,1.549 0.25,0.75 0,0,0 0.333,0.333,0.333 255,255,0", "GP"),
        line("0,.1,.2,.3,.15,.25 0,0,0,0,0,1 .5,.2,.3 . .,.,.,.,.,. 99,99,99,99,0,99", "GP", alt="G,T"),
    )
    check(source, [[1.6, 1.6, 1.5, nan, 1, 2], [0.65, 0, 0.4, nan, nan, 1], [0.95, 2, 0.6, nan, nan, 1]])


@pytest.mark.parametrize("top", [1, 2])
def test_haploid_dosages_take_their_scale_from_the_whole_chromosome(read, top):
    rare = line(f"0:{0.1 * top} 0/0:0.1 .:{0.4 * top}", "GT:DS", contig="X")
    common = line(f"1:{0.9 * top} 1/1:1.9 0:0", "GT:DS", contig="X")
    source = read(line("0/0:0.1 0/1:1 .:0.5", "GT:DS"), *[rare] * 300, common, field="DS")
    assert_allclose(source.genotypes(1, 2) / 16384, [[0.2, 0.1, 0.8]], atol=1e-4)
    check(source, [[0.1, 1, 0.5], *[[0.2, 0.1, 0.8]] * 300, [1.8, 1.9, 0]])


@pytest.mark.parametrize("top", [1, 2])
def test_haploid_dosages_only_where_the_call_is_uncertain(read, top):
    source = read(line(f"0 1 .:{0.7 * top} ./.:0.7", "GT:DS", contig="X"), field="DS")
    check(source, [[0, 2, 1.4, 0.7]])


def test_haploid_dosages_that_change_their_scale(read):
    lines = [line("1:1 1:0.98", "GT:DS", contig="X")] * 300
    with pytest.raises(InputError, match="haploid DS is 2, but runs to 1 earlier"):
        counts_of(read(*lines, line("1:2 0:0", "GT:DS", contig="X")))


def test_x_dosages_without_ploidy_get_a_warning(read, caplog):
    check(read(line("1 0.5", "DS", contig="chrX")), [[1, 0.5]])
    assert "X has DS without GT" in caplog.text


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (line("0/0 0/1/1"), "more than two alleles"),
        (line("0/0 0/2"), "beyond the record's 1 ALT"),
        (line("0/0 0/1", alt="."), "beyond the record's 0 ALT"),
        (line("0 2.5", "DS"), "DS is 2.5"),
        (line("0 -1", "DS"), "DS is -1"),
        (line("0 inf", "DS"), "DS is inf"),
        (line("0,0 1", "DS", alt="G,T"), "DS is 1, where 2 ALT"),
        (line("0 1,1", "DS"), "DS is 1,1, where 1 ALT"),
        (line("1,0,0 0,0,0,1", "GP"), "diploid call has 3 values"),
        (line("1,0,0 0.5,.,0.5", "GP"), "diploid call has 3 values"),
        (line("1,0,0 0,0,100", "GP"), "neither as probabilities nor as phred"),
        (line("1,0,0 0,-3,-9", "GP"), "neither as probabilities nor as phred"),
        (line("1,0,0 1,1,0", "GP"), "neither as probabilities nor as phred"),
    ],
)
def test_impossible_values(read, bad, message):
    with pytest.raises(InputError, match=rf"a, (line 11|record 2) \(1:100\): sample 's1': .*{message}"):
        counts_of(read(line("0/0 0/0"), bad))


@st.composite
def records(draw):
    n, lines, rows = draw(st.integers(1, 6)), [], []
    for _ in range(draw(st.integers(1, 6))):
        n_alts, field = draw(st.integers(1, 3)), draw(st.sampled_from(["GT", "DS", "GP"]))
        call = st.lists(st.integers(-1, n_alts), min_size=1, max_size=2)
        chosen, cells = draw(st.lists(call, min_size=n, max_size=n)), []
        counts = [[nan if -1 in c else c.count(alt + 1) * 2 / len(c) for c in chosen] for alt in range(n_alts)]
        for sample, alleles in enumerate(chosen):
            if field == "GT":
                cells.append(draw(st.sampled_from("/|")).join(map(str, alleles)).replace("-1", "."))
            elif field == "DS" or -1 in alleles:
                cells.append("." if -1 in alleles else ",".join(str(row[sample]) for row in counts))
            else:
                pairs = [[a, b] for b in range(n_alts + 1) for a in range(b + 1)]
                genotypes = pairs if len(alleles) == 2 else [[a] for a in range(n_alts + 1)]
                cells.append(",".join(str(int(genotype == sorted(alleles))) for genotype in genotypes))
        lines.append(line(cells, field, alt=",".join("CGT"[:n_alts]), contig=draw(st.sampled_from(["1", "X"]))))
        rows += counts
    return lines, np.array(rows)


@settings(max_examples=120)
@given(records(), st.sampled_from(FORMS), st.data())
def test_any_range_of_any_form_round_trips(tmp_path_factory, drawn, form, data):
    lines, expected = drawn
    source = opened(write(tmp_path_factory.mktemp("vcf") / "a", text_of(lines), form))
    assert_array_equal(counts_of(source), expected)
    start = data.draw(st.integers(0, len(expected) - 1))
    stop = data.draw(st.integers(start + 1, len(expected)))
    assert_array_equal(source.genotypes(start, stop), source.genotypes(0, len(expected))[start:stop])
    assert_array_equal(source.variants(start, stop).effect_allele, source.variants(0, stop).effect_allele[start:])
