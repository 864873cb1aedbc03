"""The sites of a VCF or BCF file with one value of INFO. Samples, if it has any, are passed over."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.vcf.records import MAX_HEADER_BYTES, BadRecordError, BinaryLayout, Record, read_header
from bcmap_storage.sources.vcf.stream import Cursor, content_of

_INFO_LINE = re.compile(r"##INFO=<(?:[^\"]*?,)?\s*ID=([^,>]+)")


class Site(NamedTuple):
    number: int
    record: Record
    value: str


class SiteFile:
    """`declared` has the header's line for each key of INFO."""

    def __init__(self, location: Location) -> None:
        self.location, self._content = location, content_of(location)
        cursor = Cursor(self._content)
        self._layout = read_header(cursor, str(location))
        self._start = cursor.place
        if isinstance(self._layout, BinaryLayout):
            lines = self._layout.header.split(b"\n")
        else:
            cursor = Cursor(self._content)
            lines = [cursor.line(MAX_HEADER_BYTES) for _ in range(self._layout.first_number - 2)]
        texts = (line.decode(errors="replace").strip() for line in lines)
        self.declared = {found[1]: text for text in texts if (found := _INFO_LINE.match(text))}

    def place(self, number: int) -> str:
        return f"{self.location}, {self._layout.unit} {number}"

    def sites(self, key: str) -> Iterator[Site]:
        """Every record, with its value for `key` as VCF writes it, or '' if it has none."""
        cursor, number = Cursor(self._content, self._start), self._layout.first_number
        try:
            while (data := self._layout.read(cursor)) is not None:
                if data:
                    record, value = self._layout.site(data, key)
                    yield Site(number, record, "" if value == "." else value)
                number += 1
        except BadRecordError as error:
            raise InputError(f"{self.place(number)}: {error}.") from None
