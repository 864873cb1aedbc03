import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.text import lines as text
from bcmap_storage.text.lines import WHITESPACE, numbered_lines, split_fields


def lines_of(folder, data, encoding=None):
    (folder / "file").write_bytes(data)
    return list(numbered_lines(Location(folder / "file"), encoding))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    lines=st.lists(st.text('ab 7\t,"é中😀\u2028\x85'), min_size=1, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    compressed=st.booleans(),
)
def test_lines_survive_any_way_of_saving(tmp_path_factory, lines, encoding, ending, compressed):
    data = "".join(line + ending for line in lines).encode(encoding)
    data = gzip.compress(data) if compressed else data
    assert lines_of(tmp_path_factory.mktemp("text"), data) == list(enumerate(lines, 1))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_mark(tmp_path, encoding):
    assert lines_of(tmp_path, "IID y\nZoë 1".encode(encoding)) == [(1, "IID y"), (2, "Zoë 1")]


def test_joined_files(tmp_path):
    data = gzip.compress("a\n".encode("utf-8-sig")) + gzip.compress("b\r\n\x1a".encode("utf-8-sig"))
    assert lines_of(tmp_path, data) == [(1, "a"), (2, "b"), (3, "")]


def test_windows_1252_is_assumed_with_one_warning(tmp_path, caplog):
    data = "a\nZoë €\n".encode("cp1252") + "Zoë ".encode() + b"\xe9"
    assert lines_of(tmp_path, data) == [(1, "a"), (2, "Zoë €"), (3, "Zoë é")]
    (message,) = caplog.messages
    assert "line 2" in message and "--encoding" in message


def test_declared_encoding(tmp_path, caplog):
    assert lines_of(tmp_path, "Омск".encode("cp1251"), "cp1251") == [(1, "Омск")]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (gzip.compress(b"abc\n" * 100)[:-9], None, "cut short"),
        ("abc".encode("utf-16")[:-1], None, "not valid utf-16"),
        (b"a long first line\nb\0", None, "line 2: holds a zero byte"),
        (b"a\n\x81", None, "line 2: neither UTF-8 nor Windows-1252"),
        (b"a\n\xe9", "utf-8", "line 2: not valid utf-8"),
        (b"a", "klingon", "unknown encoding"),
        (b"\x6c\x1b\x01\xff", None, "PLINK genotype file"),
    ],
    ids=range(7),
)
def test_refusals(tmp_path, data, encoding, message):
    with pytest.raises(InputError, match=message):
        lines_of(tmp_path, data, encoding)


def test_line_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 5)
    assert lines_of(tmp_path, b"12345\r\n1") == [(1, "12345"), (2, "1")]
    with pytest.raises(InputError, match="line 2: longer than the limit of 5"):
        lines_of(tmp_path, b"12345\n123456\n")


def test_split_fields():
    assert split_fields(' a \t"b c"  "" 5" ', WHITESPACE) == ["a", "b c", "", '5"']
    assert split_fields('a , "b,""c""",,', ",") == ["a", 'b,"c"', "", ""]
