"""PLINK 1 filesets: `.bed`, `.bim` and `.fam`. The effect allele is A1, the fifth column of the `.bim`."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.locations import Location, input_file
from bcmap_storage.sources.base import SEXES, Samples, Variants
from bcmap_storage.sources.variant_rows import VariantRow, parse_position, variants_of
from bcmap_storage.text.lines import numbered_lines

log = logging.getLogger("bcmap.storage")

_MAGIC = b"\x6c\x1b"
_HEADER_BYTES = 3
_INDEX_EVERY = 4096
_PADDING_PROBES = 16
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def companion(genotypes: Location, *suffixes: str) -> Location:
    """The file beside `genotypes` with the first of these suffixes that exists."""
    stem = re.sub(r"\.(bed|pgen)$", "", genotypes.name)
    files = [genotypes.sibling(name + suffix) for name in (stem, stem.rsplit(".", 1)[0]) for suffix in suffixes]
    if stem != genotypes.name:
        del files[len(suffixes) :]
    return input_file(next((file for file in files if file.is_file()), files[0]))


def read_fam(location: Location, first_line: int = 1) -> Samples:
    """The samples of a `.fam` file. `kinship.pedigree` reads the parents."""
    rows: list[list[str | int]] = []
    width = 0
    for number, line in numbered_lines(location):
        fields, place = _fields(line), f"{location}, line {number}"
        if not fields or number < first_line or (not rows and _is_fam_heading(fields)):
            continue
        if len(fields) < 5:
            raise InputError(
                f"{place}: {len(fields)} fields where a .fam file has 6, separated by spaces or tabs "
                "(family, sample, father, mother, sex, phenotype)."
            )
        if _is_shifted(line):
            raise InputError(f"{place}: a field is empty or holds a space, which a .fam file does not allow.")
        if len(fields) != (width := width or len(fields)):
            raise InputError(f"{place}: {len(fields)} fields where the lines before it have {width}.")
        rows.append([*fields[:2], SEXES.get(fields[4].lower(), 0)])
    if not rows:
        raise InputError(f"{location}: no samples.")
    table = np.array(rows, object)
    return Samples(table[:, 1].copy(), table[:, 0].copy(), table[:, 2].astype(np.int8))


def _fields(line: str) -> list[str]:
    """Without the quotes that R's write.table adds."""
    return [field.strip('"') or field for field in line.split()] if '"' in line else line.split()


def _is_fam_heading(fields: list[str]) -> bool:
    """Taken for a sample, a heading would give everyone the next person's genotypes and might still fit the .bed."""
    return len(fields) >= 5 and (fields[1].lower() == "iid" or fields[4].lower() in ("sex", "gender", "v5"))


def _is_shifted(line: str) -> bool:
    """Whether a line has six cells between tabs, and splitting it at spaces too would move them."""
    cells = line.split("\t")
    return len(cells) == 6 and len(cells[0].split()) < 5 and any(len(cell.split()) != 1 for cell in cells[:5])


@dataclass(frozen=True)
class PlinkSource:
    """One fileset. `bim_index` holds the byte offset and the line number of every 4,096th variant.

    The `.bim` has six columns, or five without the map distance.
    """

    bed: Location
    bim: Location
    samples: Samples
    n_variants: int
    bim_index: list[tuple[int, int]]
    fingerprint: str
    bim_columns: int = 6
    encoding: Encoding = "packed"

    @classmethod
    def open(cls, bed: Location) -> "PlinkSource":
        bim, fam = companion(input_file(bed), ".bim"), companion(bed, ".fam")
        samples = read_fam(fam)
        n_variants, index, columns = _index_bim(bim)
        _check_bed(bed, len(samples), n_variants)
        stamps = fingerprint([(part.name, part.stamp()) for part in (bed, bim, fam)])
        return cls(bed.absolute(), bim.absolute(), samples, n_variants, index, stamps, columns)

    @property
    def description(self) -> str:
        return str(self.bed)

    def variants(self, start: int, stop: int) -> Variants:
        offset, first_line = self.bim_index[start // _INDEX_EVERY]
        end = self.bim_index[-(-stop // _INDEX_EVERY)][0]
        lines = self.bim.read(offset, end - offset).removeprefix(_BYTE_ORDER_MARK).split(b"\n")
        numbered = [(number, line) for number, line in enumerate(lines, first_line) if line.strip()]
        skip = start % _INDEX_EVERY
        return variants_of([self._parse(*entry) for entry in numbered[skip : skip + stop - start]])

    def _parse(self, number: int, line: bytes) -> VariantRow:
        try:
            fields = _fields(line.decode())
        except UnicodeDecodeError:
            raise InputError(f"{self.bim}, line {number}: not UTF-8 text. Save the file as UTF-8.") from None
        if b"\0" in line:
            raise InputError(f"{self.bim}, line {number}: holds a zero byte; the file is damaged or is not text.")
        if len(fields) != self.bim_columns:
            raise InputError(
                f"{self.bim}, line {number}: {len(fields)} fields where a .bim file has 6, separated by spaces or tabs "
                "(chromosome, ID, map distance, position, A1, A2), or on every line 5, without the distance."
            )
        try:
            return fields[0], fields[1], parse_position(fields[-3]), fields[-2], fields[-1]
        except ValueError as error:
            raise InputError(f"{self.bim}, line {number}: {error}.") from None

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        width = -(-len(self.samples) // 4)
        data = self.bed.read(_HEADER_BYTES + start * width, (stop - start) * width)
        if len(data) != (stop - start) * width:
            raise InputError(f"{self.bed}: the file ends within variants {start + 1} to {stop}.")
        rows = counts_of_a1(np.frombuffer(data, np.uint8).reshape(stop - start, width))
        rows[:, -1] &= 0xFF >> (2 * (-len(self.samples) % 4))
        return rows


def counts_of_a1(codes: np.ndarray) -> np.ndarray:
    """A `.bed`'s codes 0, 1, 2, 3 mean two copies of A1, missing, one copy, none. As counts they are 2, 3, 1, 0.

    The new high bit is the old one inverted, and the new low bit is the two old bits' exclusive or.
    """
    counts = codes >> 1
    counts &= 0x55
    counts ^= codes
    counts ^= 0xAA
    return counts


def _bim_columns(first_line: bytes) -> int:
    """A line of five that has a position in A1's place, or second, has lost another column than the distance."""
    fields = _fields(first_line.decode(errors="replace"))
    if len(fields) != 5 or (fields[3].isdigit() and len(fields[3]) > 1):
        return 6
    return 6 if fields[1].isdigit() and not fields[2][-1].isdigit() else 5


def _index_bim(bim: Location) -> tuple[int, list[tuple[int, int]], int]:
    if bim.read(0, 2) in (b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b"):
        raise InputError(f"{bim}: the file is compressed or in UTF-16. Save it as plain UTF-8 text.")
    index, count, offset, number, columns = [], 0, 0, 0, 0
    with bim.open() as file:
        for number, line in enumerate(file, 1):
            if number == 1 and b"\r" in line.rstrip():
                raise InputError(f"{bim}: its lines end in bare carriage returns. Save it with Unix line endings.")
            if line.removeprefix(_BYTE_ORDER_MARK).strip():
                if count % _INDEX_EVERY == 0:
                    index.append((offset, number))
                    columns = columns or _bim_columns(line)
                count += 1
            offset += len(line)
    if not count:
        raise InputError(f"{bim}: no variants.")
    return count, [*index, (offset, number + 1)], columns


def _check_bed(bed: Location, n_samples: int, n_variants: int) -> None:
    header = bed.read(0, _HEADER_BYTES)
    if header[:2] != _MAGIC:
        raise InputError(f"{bed}: not a PLINK 1 .bed file; it does not start with the bytes 6c 1b.")
    if header[2:] != b"\x01":
        raise InputError(f"{bed}: the file is not variant-major. Rewrite it with `plink --make-bed`.")
    expected = _HEADER_BYTES + n_variants * -(-n_samples // 4)
    if bed.size() != expected:
        raise InputError(
            f"{bed}: {bed.size():,} bytes, but the {n_variants:,} variants of its .bim and the {n_samples:,} samples "
            f"of its .fam need {expected:,}. The file is cut short, or the three files do not belong together."
        )
    if used := n_samples % 4:  # The size cannot show that up to three lines of the .fam are lost.
        rows = np.unique(np.linspace(1, n_variants, _PADDING_PROBES).astype(int)).tolist()
        if len({bed.read(_HEADER_BYTES + row * -(-n_samples // 4) - 1, 1)[0] >> 2 * used for row in rows}) > 1:
            log.warning(
                "%s seems to hold more samples than the %s of its .fam. If lines were deleted from the .fam, samples "
                "now have other people's genotypes: restore it and use --remove.",
                bed,
                f"{n_samples:,}",
            )
