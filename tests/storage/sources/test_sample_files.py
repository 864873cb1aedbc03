"""`.sample` and `.psam` files as people save them."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.sources.sample_files import read_oxford, read_psam
from tests.support.genotype_files import columns_of

SAMPLE = "ID_1 ID_2 missing sex\n0 0 0 D\nF1 a 0 1\nF1 Zoë 0 2\nF2 007 0 NA\n"
PSAM = "#FID IID PAT SEX\nF1 a 0 1\nF1 Zoë 0 F\nF2 007 0 NA\n"
IDS, FAMILIES, NONE = ["a", "Zoë", "007"], ["F1", "F1", "F2"], ["0"] * 3
READERS = [(read_oxford, SAMPLE), (read_psam, PSAM)]
FORMS = {
    "plain": str.encode,
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "tabs below the heading": lambda text: text.replace(" ", "\t").replace("\t", " ", 3).encode(),
    "trailing tabs": lambda text: text.replace(" ", "\t").replace("\n", "\t\n").encode(),
    "commas": lambda text: (text.replace(" ", ",") + ",,,\n").encode("cp1252"),
    "Windows": lambda text: ("\n" + text).replace("\n", "\r\n").encode("utf-16"),
    "quoted": lambda text: ('"' + text.strip().replace(" ", '" "').replace("\n", '"\n"') + '"').encode(),
}


def read(reader, folder, content):
    (folder / "samples").write_bytes(content.encode() if isinstance(content, str) else content)
    return columns_of(reader(locate(folder / "samples")))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("reader", "text"), READERS, ids=["sample", "psam"])
def test_forms(tmp_path, reader, text, form):
    assert read(reader, tmp_path, FORMS[form](text)) == [IDS, FAMILIES, [1, 2, 0]]


@pytest.mark.parametrize(
    ("reader", "text", "families"),
    [
        (read_oxford, SAMPLE.replace("0 0 0 D\n", ""), FAMILIES),
        (read_oxford, SAMPLE.replace("ID_1 ID_2", "family person"), FAMILIES),
        (read_oxford, "ID missing sex\n0 0 D\na 0 male\nZoë 0 female\n007 0 NA\n", NONE),
        (read_psam, "##note\n#IID\tSID\tSEX\na\tx\t1\nZoë\t0\t2\n007\t0\t\n", NONE),
        (read_oxford, "sex ID_2 ID_1 x\nD 0 0 ?\n1 a F1 5\n2 Zoë F1 5\n0 007 F2 5\n", FAMILIES),
        (read_psam, "SEX PAT MAT IID #FID\n1 0 0 a F1\n2 0 0 Zoë F1\n0 0 0 007 F2\n", FAMILIES),
        (read_psam, PSAM.removeprefix("#"), FAMILIES),
        (read_psam, "F1 a 0 0 1 -9\nF1 Zoë 0 0 2 -9\nF2 007 0 0 0 -9\n", FAMILIES),
        (read_psam, "#note\nF1 a 0 0 1 -9\nF1 Zoë 0 0 2 -9\nF2 007 0 0 0 -9\n", FAMILIES),
    ],
)
def test_other_columns(tmp_path, reader, text, families):
    assert read(reader, tmp_path, text) == [IDS, families, [1, 2, 0]]


def test_samples_of_one_person_take_their_sid(tmp_path, caplog):
    assert read(read_psam, tmp_path, "#IID SID\na 1\na 2\nb 1\n")[0] == ["a_1", "a_2", "b"]
    assert "named IID_SID" in caplog.text


def test_an_unknown_word_for_sex_is_warned_of(tmp_path, caplog):
    assert read(read_psam, tmp_path, "#IID SEX\na XY\n")[2] == [0]
    assert "the sex 'XY' is taken as unknown" in caplog.text


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_oxford, "", "no samples"),
        (read_oxford, "ID\n0\n", "no samples"),
        (read_oxford, "1 1 0\n2 2 0\n", "line 1: expected the heading"),
        (read_oxford, SAMPLE.replace("Zoë", "Zoë B"), "line 4: 5 fields where the heading has 4"),
        (read_psam, "#FID SEX\na 1\n", "line 1: the heading has no IID"),
        (read_psam, "#IID SEX sex\na 1 2\n", "line 1: the heading has 2 SEX columns"),
        (read_psam, "#FID\tIID\tSEX\na b\t\t1\n", "line 2: the sample's ID is empty"),
    ],
)
def test_faults_are_placed(tmp_path, reader, text, message):
    with pytest.raises(InputError, match=message):
        read(reader, tmp_path, text)


NAMES = st.text("01aé_-.#", min_size=1, max_size=5)


@given(st.lists(st.tuples(NAMES, NAMES, st.integers(0, 2)), min_size=1), st.sampled_from([" ", "\t", ",", "  "]))
def test_any_samples_are_read_back(tmp_path_factory, samples, gap):
    body = "".join(f"{family} {name} {sex}\n" for name, family, sex in samples)
    for reader, heading in ((read_oxford, "ID_1 ID_2 sex\n0 0 D\n"), (read_psam, "#FID IID SEX\n")):
        found = read(reader, tmp_path_factory.mktemp("any"), (heading + body).replace(" ", gap))
        assert list(zip(*found, strict=True)) == samples


@given(st.sampled_from(READERS), st.integers(0, 70), st.integers(0, 20), st.text(' \t\n",;#0\0é', max_size=4))
def test_no_edit_crashes(tmp_path_factory, form, at, length, inserted):
    reader, text = form
    with suppress(InputError):
        assert all(read(reader, tmp_path_factory.mktemp("edit"), text[:at] + inserted + text[at + length :])[0])


@pytest.mark.parametrize("form", ["plain", "Windows", "quoted"])
@pytest.mark.parametrize(("text", "families"), [("a\nZoë\n007\n", NONE), ("F1 a\nF1 Zoë\nF2 007\n", FAMILIES)])
def test_a_bare_list_as_saige_takes_it(tmp_path, text, families, form):
    assert read(read_oxford, tmp_path, FORMS[form](text)) == [IDS, families, [0, 0, 0]]
