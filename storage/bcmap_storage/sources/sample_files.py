"""The sample files that have a heading: Oxford's `.sample` and PLINK 2's `.psam`."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import chain, islice
from weakref import WeakValueDictionary

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import SEXES, Samples
from bcmap_storage.sources.plink import read_fam
from bcmap_storage.text.lines import WHITESPACE, numbered_lines, quote, split_fields, trim

log = logging.getLogger("bcmap.storage")

NO_FAMILY = "0"
_COLUMN_TYPES = {"0", "D", "C", "P", "B"}
_UNKNOWN_SEXES = {"", "0", "0.0", "-9", "-9.0", "-1", ".", "na", "nan", "n/a", "u", "unknown", "none"}
_SHARED_BYTES = 256 << 20
_in_use: WeakValueDictionary[str, Samples] = WeakValueDictionary()

Lines = Iterator[tuple[int, str]]


def read_oxford(location: Location) -> Samples:
    """A heading, a line of column types, and a line for each sample. ID_1 is the family where there is an ID_2.

    Or only the IDs, or FID and IID, with no heading, as SAIGE takes them.
    """
    return _shared(_read_oxford, location)


def read_psam(location: Location) -> Samples:
    """A file without a heading has the columns of a `.fam`."""
    return _shared(_read_psam, location)


def _shared(reader: Callable[[Location], Samples], location: Location) -> Samples:
    """Each chromosome has a copy of the same file, which is parsed, held and sent to workers only once."""
    if location.size() > _SHARED_BYTES:
        return reader(location)
    key = fingerprint(reader.__name__, location.read())
    if (samples := _in_use.get(key)) is None:
        samples = _in_use[key] = reader(location)
    return samples


def _read_oxford(location: Location) -> Samples:
    table = _Table(location, _content(location))
    rows = table.rows()
    first = list(islice(rows, 1))
    types = [kind.upper().removesuffix(".0") for _, fields in first for kind in fields]
    family, sample = table.column("ID_1", "ID1", "FID"), table.column("ID_2", "ID2", "IID", "ID")
    if family is None and sample is None:
        if types[:1] != ["0"] or not set(types) <= _COLUMN_TYPES:
            if (width := len(table.names)) <= 2 and "SEX" not in table.names:
                return table.samples(chain([table.first_row], first, rows), width - 1, 0 if width == 2 else None)
            raise InputError(
                f"{table.place}: expected the heading of a .sample file, such as 'ID_1 ID_2 missing', and below it "
                f"'0 0 0', but found {quote(' '.join(table.names))}."
            )
        family, sample = (0, 1) if types[:3] == ["0"] * 3 else (None, 0)
    if sample is None:
        family, sample = None, family or 0
    typed = bool(types) and all(types[column] == "0" for column in (family, sample) if column is not None)
    return table.samples(rows if typed else chain(first, rows), sample, family)


def _read_psam(location: Location) -> Samples:
    with closing(_content(location)) as lines:
        for number, line in lines:
            words = line.replace(",", " ").replace(";", " ").replace('"', "").upper().split()
            if not line.startswith("##") and {"FID", "IID"} & {word.removeprefix("#") for word in words}:
                table = _Table(location, chain([(number, line)], lines))
                if (sample := table.column("IID")) is None:
                    raise InputError(f"{table.place}: the heading has no IID column.")
                return table.samples(table.rows(), sample, table.column("FID"), table.column("SID"))
            if not line.startswith("#"):
                return read_fam(location, number)
    raise InputError(f"{location}: no samples.")


def check_count(location: Location, samples: Samples, genotypes: Location, count: int) -> None:
    if len(samples) != count:
        raise InputError(
            f"{location}: {len(samples):,} samples, but {genotypes} holds {count:,}. The files do not belong together, "
            "or lines were added or deleted; to leave samples out, use --remove."
        )


def _content(location: Location) -> Generator[tuple[int, str], None, None]:
    return ((number, line) for number, line in numbered_lines(location) if trim(line).strip(",;"))


class _Table:
    """The first of `lines` is the heading."""

    def __init__(self, location: Location, lines: Lines) -> None:
        number, heading = next(lines, (0, ""))
        if not number:
            raise InputError(f"{location}: no samples.")
        self._location, self._lines, self.place = location, lines, f"{location}, line {number}"
        self._delimiter = next((mark for mark in "\t;," if mark in heading), WHITESPACE)
        names = split_fields(trim(heading).rstrip(",;"), self._delimiter)
        if len(names[0].split()) > 1:
            self._delimiter, names = WHITESPACE, split_fields(heading, WHITESPACE)
        self.first_row = number, names
        self.names = [name.upper().removeprefix("#") for name in names]

    def column(self, *names: str) -> int | None:
        found = [index for index, name in enumerate(self.names) if name in names]
        if len(found) > 1:
            raise InputError(f"{self.place}: the heading has {len(found)} {self.names[found[0]]} columns.")
        return found[0] if found else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        width = len(self.names)
        for number, line in self._lines:
            fields = line.split()
            plain = self._delimiter == WHITESPACE or (self._delimiter == "\t" and line.count("\t") == width - 1 > 0)
            if not (plain and len(fields) == width and line.isascii() and '"' not in line and "\t\t" not in line):
                fields = self._split(line)
            if len(fields) != width:
                raise InputError(
                    f"{self._location}, line {number}: {len(fields)} fields where the heading has {width}."
                )
            yield number, fields

    def _split(self, line: str) -> list[str]:
        fields = split_fields(line, self._delimiter)
        while len(fields) > len(self.names) and not fields[-1]:
            fields.pop()
        if self._delimiter == "\t" and len(fields) != len(self.names):
            return split_fields(line, WHITESPACE)
        return fields

    def samples(
        self, rows: Iterator[tuple[int, list[str]]], sample: int, family: int | None, source: int | None = None
    ) -> Samples:
        sex = self.column("SEX")
        ids, families, sexes, sources = [], [], [], []
        for number, fields in rows:
            if not fields[sample]:
                raise InputError(f"{self._location}, line {number}: the sample's ID is empty.")
            ids.append(fields[sample])
            families.append(NO_FAMILY if family is None else fields[family] or NO_FAMILY)
            sexes.append("" if sex is None else fields[sex])
            sources.append("0" if source is None else fields[source])
        if not ids:
            raise InputError(f"{self._location}: no samples.")
        if source is not None:
            ids = self._told_apart(families, ids, sources)
        return Samples(np.array(ids, object), np.array(families, object), self._sexes(sexes))

    def _sexes(self, written: list[str]) -> np.ndarray:
        codes = {word: SEXES.get(word.lower(), 0) for word in set(written)}
        if odd := sorted(word for word, code in codes.items() if not code and word.lower() not in _UNKNOWN_SEXES):
            log.warning("%s: the sex %s is taken as unknown; 1 is male and 2 female.", self._location, quote(odd[0]))
        return np.array([codes[word] for word in written], np.int8)

    def _told_apart(self, families: list[str], ids: list[str], sources: list[str]) -> list[str]:
        """Several samples of one person differ only in their SID."""
        counts = Counter(zip(families, ids, strict=True))
        named = [
            f"{name}_{source}" if counts[family, name] > 1 and source not in ("0", "") else name
            for family, name, source in zip(families, ids, sources, strict=True)
        ]
        if changed := [new for new, old in zip(named, ids, strict=True) if new != old]:
            message = "%s: %d samples differ only in their SID, so they are named IID_SID, such as %s."
            log.warning(message, self._location, len(changed), quote(changed[0]))
        return named
