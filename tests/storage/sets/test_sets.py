import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.sets import Region, SetOptions, VariantSet, read_sets

ROWS = "1\t1000\t2000000\tB\nchrX\t5\t5\tA\n2\t7\t9\tB\n"
SETS = [VariantSet("B", (Region("1", 1000, 2000000), Region("2", 7, 9))), VariantSet("A", (Region("chrX", 5, 5),))]
FORMS = {
    "plain": ROWS,
    "aligned": ROWS.replace("\t", "   "),
    "header": "chromosome\tstart\tend\tname\n" + ROWS,
    "commented header": "#chrom\tchromStart\tchromEnd\tname\n" + ROWS,
    "unknown header": "Chromosom\tAnfang\tEnde\tGen\n" + ROWS,
    "other order": "gene,chr,start,stop,note\nB,1,1000,2000000,x\nA,chrX,5,5,\nB,2,7,9,y\n",
    "title": "Genes, build 38;;;\n;;;\nchr;start;end;name\n" + ROWS.replace("\t", ";"),
    "comments": "# a list\ntrack name=genes\nbrowser position chr1:1-9\n" + ROWS + "\n#3\t1\t2\tC\n",
    "more columns": ROWS.replace("\n", "\t0\t+\n").replace("\t", " "),
    "grouped digits": ROWS.replace("2000000", "2,000,000"),
    "exact exponents": ROWS.replace("2000000", "2e+06").replace("1000", "1.000E+03"),
}


def read(folder, content, name="sets.txt"):
    (folder / name).write_bytes(gzip.compress(content.encode()) if name.endswith(".gz") else content.encode())
    return read_sets(folder / name)


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == SETS


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["1", "09", "chrX"]),
            st.integers(1, 10**10),
            st.integers(0, 999),
            st.text("aé7", min_size=1),
        ),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from("\t ,;"),
    file_name=st.sampled_from(["s.txt", "s.bed", "S.BED", "s.bed.gz", "s.tsv.gz"]),
)
def test_both_conventions_give_the_same_regions(tmp_path_factory, rows, delimiter, file_name):
    shift = "bed" in file_name.lower()
    lines, expected = [], {}
    for contig, start, length, name in rows:
        lines.append(delimiter.join([contig, str(start - shift), str(start + length), name]))
        expected.setdefault(name, []).append(Region(contig, start, start + length))
    found = read(tmp_path_factory.mktemp("sets"), "\n".join(lines), file_name)
    assert found == [VariantSet(name, tuple(regions)) for name, regions in expected.items()]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("chr start end name\n", "s.txt", "no regions"),
        ("1\t5\t9\n", "s.bed", "line 1: expected chromosome, start, end and name"),
        ("1\t5\t5\tA\n", "s.bed", "line 1: 5 to 5 is empty"),
        ("1\t0\t5\tA\n", "s.txt", "line 1: the start is 0"),
        ("1\tx\ty\tA\n" + ROWS, "s.txt", "line 1: the start, 'x'"),
        (ROWS + "1\t9\t5\tA\n", "s.txt", "line 4: the end, 5, is before"),
        (ROWS + "1\t-5\t5\tA\n", "s.txt", "line 4: the start, '-5'"),
        (ROWS + "1\t1\t1.23E+08\tA\n", "s.txt", "line 4: the end"),
        (ROWS + "1\t1.000\t2000\tA\n", "s.txt", "line 4: the start"),
        (ROWS + "1\t1\t5\t.\n", "s.txt", "line 4: the region has no name"),
        ("1 1 5 gene A\n1 7 9 gene B\n", "s.txt", "line 1: 5 fields"),
    ],
)
def test_refusals(tmp_path, content, name, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name)


@pytest.mark.parametrize(
    ("line", "contig", "name"),
    [
        ("1\t1\t500\tA,B", "1", "A,B"),
        ("chr2 5 500 rs12", "chr2", "rs12"),
        ("scaffold_1\t1000\t5000\tA,B", "scaffold_1", "A,B"),
        ("LG3 1 500 A", "LG3", "A"),
        ("1;1;500;gene A1", "1", "gene A1"),
        ("1\t1\t500\tvar", "1", "var"),
        ("1\t1\t500\t7\t9\tx\t+\t.\tx", "1", "7"),
        ("1,1,500,<b>", "1", "<b>"),
        ("1,1,500,=1+1", "1", "=1+1"),
    ],
)
def test_regions_that_resemble_other_formats_stay_regions(tmp_path, line, contig, name):
    (found,) = read(tmp_path, line)
    assert (found.name, found.regions[0].contig) == (name, contig)


def test_a_spreadsheets_error_is_not_a_comment(tmp_path):
    assert read(tmp_path, ROWS + "#N/A\t1\t2\tC\n") == [*SETS, VariantSet("C", (Region("#N/A", 1, 2),))]


def test_a_window_widens_regions_and_stops_at_the_first_base(tmp_path):
    (tmp_path / "s.bed").write_text("1\t1000\t2000\tA\n1\t5\t9\tA\n")
    found = read_sets(tmp_path / "s.bed", options=SetOptions(window=100))
    assert found == [VariantSet("A", (Region("1", 901, 2100), Region("1", 1, 109)))]
