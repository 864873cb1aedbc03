"""The same table, saved in many ways, gives the same values."""

import csv
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.locations import Location
from bcmap_storage.tables import TableOptions, delimited, load_table, read_table, save_table

CLEAN = "IID\tsick\theight\tsite\n007\t1\t1.5\tZürich\nA2\t0\tNA\tOslo\nA3\tNA\t-2.25\tOslo\nA4\t0\t3\tZürich\n"
CSV = CLEAN.replace("\t", ",")
SPACES = CLEAN.replace("\t", " ")


def read(folder, content, columns=None, **options):
    (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "table", TableOptions(**options), columns)


def assert_clean(table):
    assert table.sample_id.dtype == object
    assert table.sample_id.tolist() == ["007", "A2", "A3", "A4"]
    assert table.trait("sick").kind == "binary"
    assert_array_equal(table.trait("sick").values, [1, 0, np.nan, 0])
    assert_array_equal(table.trait("height").values, [1.5, np.nan, -2.25, 3])
    assert table.covariate("site").levels == ("Oslo", "Zürich")
    assert_array_equal(table.covariate("site").values, [1, 0, 0, 1])


def quoted(delimiter, row_names=False):
    rows = [line.split("\t") for line in CLEAN.splitlines()]
    rows = [[str(n), *row] if n and row_names else row for n, row in enumerate(rows)]
    return "\n".join(delimiter.join(f'"{cell}"' for cell in row) for row in rows)


FORMS = {
    "tabs": CLEAN,
    "commas": CSV,
    "aligned": " " + CLEAN.replace("\t", "   ").replace("\n", " \n  "),
    "tabs and spaces": CLEAN.replace("\t", " ", 1).replace("\t0", " 0"),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "decimal commas and spaces": SPACES.replace(".", ","),
    "empty cells": CLEAN.replace("NA", ""),
    "dots": SPACES.replace("NA", "."),
    "padded": CSV.replace(",", " , "),
    "quoted": quoted(","),
    "quoted and padded": " " + quoted(", ").replace("\n", "\n "),
    "quoted words": quoted(" "),
    "row names": quoted(" ", row_names=True),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "trailing delimiter in rows": CSV.replace("\n", ",\n").replace("site,", "site"),
    "title": "Study of 2024,,,\n,,,\n" + CSV + ",,,\n\n",
    "title that mentions ID": "Traits by sample ID\n" + CLEAN,
    "comments": "## made by a script\n# one row per ID\n" + SPACES + "# the end is here\n",
    "separator hint": "sep=;\n" + CLEAN.replace("\t", ";"),
    "hash": "#" + CLEAN,
    "eid": CLEAN.replace("IID", "eid"),
    "sample id": CSV.replace("IID", "Sample ID"),
    "repeated header": CLEAN.replace("A3", "IID\tsick\theight\tsite\nA3"),
    "total": CLEAN + "Total\t17\t2.25\t\n",
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "windows": CSV.encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    rows=st.lists(st.tuples(st.floats(0, 1e300), st.text('xé ,;\t"|', max_size=5)), min_size=1, max_size=8),
    delimiter=st.sampled_from("\t,;"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    batch=st.sampled_from([1, 60, 1 << 20]),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, rows, delimiter, quoting, batch):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting)
    writer.writerows([("IID", "note", "y"), *((f"0{i}", f"<{note}>", y) for i, (y, note) in enumerate(rows))])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BATCH_CHARACTERS", batch)
        table = read(tmp_path_factory.mktemp("csv"), out.getvalue(), decimal=".")
    assert table.sample_id.tolist() == [f"0{i}" for i in range(len(rows))]
    assert table.trait("y", "quantitative").values.tolist() == [y for y, _ in rows]
    notes = table.covariate("note", categorical=True)
    assert [notes.levels[int(code)] for code in notes.values] == [f"<{note}>" for _, note in rows]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(start=st.sampled_from(["", "IID,y\n", "IID y\n", "y\tIID\n"]), body=st.text('019-.,; \t\n\n"#aé', max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, start, body):
    for interpret in ("trait", "covariate"):
        try:
            table = read(tmp_path_factory.mktemp("any"), start + body)
            assert len(getattr(table, interpret)("y").values) == len(table.sample_id)
        except InputError as error:
            assert "table" in str(error)


def test_line_break_in_a_cell_keeps_line_numbers(tmp_path):
    table = read(tmp_path, 'IID,note,y\na,"two\nlines",1.5\n\nb,5" tall,2\nc,,oops\n')
    assert table.sample_id.tolist() == ["a", "b", "c"]
    with pytest.raises(InputError, match="line 6, column 'y': 'oops'"):
        table.trait("y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("IID,y\n", "no samples"),
        ("a,1\nb,2\n", "no header.*--id-column"),
        ("mouse,y\na,1\n", "'mouse', 'y'.*--id-column"),
        ("eid,ID,y\n1,2,3\n", "'eid', 'ID' could each"),
        (CSV + "A5,1,2,5,Oslo\n", "line 6: 5 fields separated by commas, but the header has 4"),
        (SPACES + "A5 1 Oslo\n", "line 6: 3 fields"),
        ("IID,y\n1,0,5\n2,0,5\n", "line 2: 3 fields"),
        (CSV + ",1,2,Oslo\n", "line 6: no ID"),
        ('IID,note\na,"x\nb,y\nc,z"\n', "line 2: a double quote is not closed"),
        ("IID,x,y\na,1,2\nIID,y,x\nb,1,2\n", "line 3: a second header"),
        (b"PAR1\x15\x04 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_id_columns(tmp_path):
    table = read(tmp_path, "#FID IID eid\nf 01 9\n")
    assert (table.columns, table.family_id.tolist(), table.sample_id.tolist()) == (("FID", "IID", "eid"), ["f"], ["01"])
    assert read(tmp_path, "y,mouse\n1,NA\n", id_column="mouse").sample_id.tolist() == ["NA"]
    assert read(tmp_path, ",y\na,1\n", id_column="column_1").sample_id.tolist() == ["a"]
    assert read(tmp_path, "ID_1 ID_2 y\n0 0 P\nf a 1\n").sample_id.tolist() == ["a"]
    assert read(tmp_path, "FID IID y\n0 0 0\n").sample_id.tolist() == ["0"]


def test_only_the_wanted_columns_are_kept(tmp_path):
    table = read(tmp_path, CLEAN, columns=["height", "absent"])
    assert table.columns == ("IID", "sick", "height", "site")
    assert set(table.cells.text) == {"IID", "height"}
    with pytest.raises(InputError, match=r"no column named 'Sik'\. The nearest names are 'sick'"):
        table.trait("Sik")


def test_repeated_name_is_an_error_only_when_used(tmp_path):
    table = read(tmp_path, "IID x x y\na 1 2 3\n")
    assert table.covariate("y").values.tolist() == [3]
    with pytest.raises(InputError, match="2 columns are named 'x'"):
        table.covariate("x")


@pytest.fixture
def frame():
    return pd.read_csv(io.StringIO(CSV), dtype={"IID": str})


def test_frames_and_parquet(tmp_path, frame):
    typed = frame.astype({"sick": "boolean", "height": "float32", "site": "category"})
    mixed = frame.assign(height=[1.5, None, "-2.25", 3], sick=frame["sick"].astype("category"))
    for form in (frame, typed, mixed, frame.set_index("IID"), frame.set_index("IID").rename_axis(None)):
        assert_clean(read_table(form))
    typed.set_index("IID").to_parquet(tmp_path / "table")
    assert_clean(read_table(tmp_path / "table", columns=["sick", "height", "site"]))


def test_frames_keep_numbers_exactly():
    values = np.random.default_rng(0).normal(size=3) * [1e-200, 1, 1e200]
    table = read_table(pd.DataFrame({"eid": [1e6, 1e12, 7.0], "y": values}))
    assert table.sample_id.tolist() == ["1000000", "1000000000000", "7"]
    assert_array_equal(table.trait("y").values, values)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("data")
    for row in (
        ["A title"],
        [],
        ["IID", "sick", "height", "site"],
        [7, True, 1.5, "Zürich"],
        ["A2", False, None, "Oslo"],
        ["A3", "#N/A", "-2.25", "Oslo "],
        ["A4", False, 3.0, "Zürich"],
    ):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    path = tmp_path / "table.xlsx"
    book.save(path)
    assert_clean(read_table(path))

    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    assert_clean(read_table(path, TableOptions(sheet="data")))
    with pytest.raises(InputError, match="--sheet"):
        read_table(path)
    with pytest.raises(InputError, match="row 4, column 'height': a formula without a saved result"):
        read_table(path, TableOptions(sheet="data Copy"))


def test_stored_table(tmp_path):
    table, location = read(tmp_path, FORMS["decimal commas"]), Location(tmp_path / "group")
    save_table(table, location)
    assert_clean(load_table(location))
    assert load_table(location).fingerprint() == table.fingerprint()
    assert read(tmp_path, FORMS["decimal commas"].replace("1,5", "1,6")).fingerprint() != table.fingerprint()
    assert zarr.open_group(tmp_path / "group", mode="r")["column_0"][:].tolist() == table.sample_id.tolist()

    some = load_table(location, TableOptions(missing=("3",)), ["height"])
    assert_array_equal(some.trait("height", "quantitative").values, [1.5, np.nan, -2.25, np.nan])
    (location / "column_2" / "c.0").delete()
    with pytest.raises(StoreError, match="missing"):
        load_table(location)
