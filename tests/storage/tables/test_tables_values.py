"""How the cells of a column become a trait or a covariate."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.tables import TableOptions, read_table


@pytest.fixture
def column(tmp_path):
    def make(cells, delimiter="\t", **options):
        rows = [f"s{index}{delimiter}{cell}" for index, cell in enumerate(cells.split("|"))]
        (tmp_path / "table").write_text("\n".join([f"IID{delimiter}y", *rows]), encoding="utf-8")
        return read_table(tmp_path / "table", TableOptions(**options))

    return make


@pytest.mark.parametrize(
    ("cells", "kind", "options", "expected"),
    [
        ("0|1|1.0|-9", None, {}, [0, 1, 1, nan]),
        ("1|2|-9.0|", None, {}, [0, 1, nan, nan]),
        ("0|1|2", "binary", {}, [nan, 0, 1]),
        ("0|1|2", None, {"missing": ("y=0",)}, [nan, 0, 1]),
        ("0|1", None, {"missing": ("other=0",), "case_values": ("other=0", "ill")}, [0, 1]),
        ("Case|control|CASE|-9|-9|-9|-9", None, {}, [1, 0, 1, nan, nan, nan, nan]),
        ("TRUE|FALSE|n/a", None, {}, [1, 0, nan]),
        ("yes|no|unknown", None, {"missing": "unknown"}, [1, 0, nan]),
        ("ill|well", None, {"case_values": ("ill",)}, [1, 0]),
        ("1|2", None, {"case_values": ("y=1", "2")}, [1, 0]),
        ("a|b|c", None, {"case_values": ("y=a", "y=c")}, [1, 0, 1]),
    ],
)
def test_binary(column, cells, kind, options, expected):
    trait = column(cells, **options).trait("y", kind)
    assert trait.kind == "binary"
    assert_array_equal(trait.values, expected)


def test_coding_has_the_counts(column):
    assert column("1|2|1|NA").trait("y").coding == "1 cases ('2'), 2 controls ('1'), 1 missing"


@pytest.mark.parametrize(
    ("cells", "kind", "options", "expected"),
    [
        ("0|1|2", "quantitative", {}, [0, 1, 2]),
        ("0|1|2|3", None, {"case_values": ("1",)}, [0, 1, 2, 3]),
        ("+1.5|−2|.5|1E-3|4.", None, {}, [1.5, -2, 0.5, 0.001, 4]),
        ("1,234|0,5|7", None, {}, [1.234, 0.5, 7]),
        ("1,234|0.5|1,000,000", None, {}, [1234, 0.5, 1e6]),
        ("1.234,5|1 000|7", None, {}, [1234.5, 1000, 7]),
        ("1,234|5|7", None, {"decimal": ","}, [1.234, 5, 7]),
        ("1,234|5|7", None, {"decimal": "."}, [1234, 5, 7]),
        ("1.234|5|7", None, {}, [1.234, 5, 7]),
        ("1.5|-9.0|3|4", None, {"missing": ("-9",)}, [1.5, nan, 3, 4]),
        ("1.5|-9|3", None, {"keep_minus_nine": True}, [1.5, -9, 3]),
    ],
)
def test_quantitative(column, cells, kind, options, expected):
    trait = column(cells, **options).trait("y", kind)
    assert trait.kind == "quantitative"
    assert_array_equal(trait.values, expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("0|1|2", "--binary y.*--quantitative y"),
        ("1.5|-9|3|4", "line 3, column 'y': '-9'.*--missing=-9.*--keep-minus-nine"),
        ("0|1|99", "line 4, column 'y': '99'.*--missing y=99"),
        ("3|7", "--case-value y=VALUE"),
        ("ill|well", "--case-value y=VALUE"),
        ("yes|no|maybe", "line 4, column 'y': 'maybe'"),
        ("1.5|2|<0.1", "line 4, column 'y': '<0.1' is not a finite number"),
        ("1.5|2|1e999", "'1e999' is not a finite number"),
        ("1,234|5|7", "line 2.*--decimal"),
        ("1,5|2.5|7", "line 2.*decimal comma"),
        ("1|1.0|NA", "must vary"),
        ("NA|.", "every value is missing"),
    ],
)
def test_trait_refusals(column, cells, message):
    with pytest.raises(InputError, match=message):
        column(cells).trait("y")


def test_points_may_group_thousands_in_a_semicolon_file(column):
    with pytest.raises(InputError, match="--decimal"):
        column("1.234|5|7", ";").trait("y")
    assert column("1.234|5|7", ";", decimal=",").trait("y").values.tolist() == [1234, 5, 7]


def test_likely_missing_code_is_kept_with_a_warning(column, caplog):
    assert column("1.5|2|-999").trait("y").values.tolist() == [1.5, 2, -999]
    assert "--missing=-999" in caplog.text


@pytest.mark.parametrize(
    ("cells", "categorical", "expected", "levels"),
    [
        ("40|NA|7", False, [40, nan, 7], None),
        ("1|2|-9", False, [1, 2, nan], None),
        ("M|F||-9|None", False, [1, 0, nan, nan, 2], ("F", "M", "None")),
        ("19F|3E|7", False, [0, 1, 2], ("19F", "3E", "7")),
        ("10|2|2.0|-9", True, [1, 0, 0, nan], ("2", "10")),
        ("1|2|other", True, [0, 1, 2], ("1", "2", "other")),
        ("Aa|AA", True, [1, 0], ("AA", "Aa")),
    ],
)
def test_covariates(column, cells, categorical, expected, levels):
    covariate = column(cells).covariate("y", categorical)
    assert covariate.values.dtype == np.float64
    assert_array_equal(covariate.values, expected)
    assert covariate.levels == levels


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("40|41|forty", "line 4, column 'y': 'forty'.*--categorical y"),
        ("|".join([*map(str, range(12)), *["?"] * 30]), r"line 14, column 'y': '\?'"),
        ("40|41|-9", "--keep-minus-nine"),
        ("Male|Female|male", "line 4.*only in capitals"),
        ("70 kg|80 kg", "unit"),
        ("12%|15%", "unit"),
        ("2024-01-05|2024-02-01", "date"),
    ],
)
def test_covariate_refusals(column, cells, message):
    with pytest.raises(InputError, match=message):
        column(cells).covariate("y")


@pytest.mark.parametrize("columns", [None, ["income", "ratio"]])
def test_decimal_commas_in_another_column_make_a_point_ambiguous(tmp_path, columns):
    (tmp_path / "t").write_text("IID\tbmi\tincome\tratio\na\t24,5\t20.528\t1.234\nb\t30\t900\t0.5\nc\t2\t1\t1\n")
    table = read_table(tmp_path / "t", columns=columns)
    with pytest.raises(InputError, match=r"line 2, column 'income': '20\.528' is 20\.528 with --decimal \."):
        table.trait("income")
    assert table.trait("ratio").values.tolist() == [1.234, 0.5, 1]
    for mark, expected in ((",", 20528), (".", 20.528)):
        assert read_table(tmp_path / "t", TableOptions(decimal=mark), columns).trait("income").values[0] == expected
