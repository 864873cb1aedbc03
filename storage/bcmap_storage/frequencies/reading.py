"""Choosing the reader for a file of frequencies."""

from collections.abc import Iterator
from itertools import chain, islice

from bcmap_storage.errors import InputError
from bcmap_storage.frequencies.model import Frequencies, in_blocks
from bcmap_storage.frequencies.table import read_table
from bcmap_storage.locations import PathLike, input_file, locate
from bcmap_storage.sources.detect import vcf_files
from bcmap_storage.sources.vcf.sites import SiteFile
from bcmap_storage.text.lines import listed

_BLOCKS_READ_AT_ONCE = 16


def read_frequencies(path: PathLike, encoding: str | None = None) -> Iterator[Frequencies]:
    """The first million entries are read and checked now, and any others as the blocks are taken."""
    if files := [SiteFile(file) for file in vcf_files(locate(path))]:
        blocks: Iterator[Frequencies] = chain(*map(_read_vcf, files))
    else:
        blocks = read_table(input_file(path), encoding)
    if not (first := list(islice(blocks, _BLOCKS_READ_AT_ONCE))):
        raise InputError(f"{locate(path)}: no variant has a frequency{' in INFO/AF' if files else ''}.")
    return chain(first, blocks)


def _read_vcf(file: SiteFile) -> Iterator[Frequencies]:
    if "AF" not in file.declared:
        similar = listed([key for key in file.declared if "AF" in key])
        raise InputError(
            f"{file.location}: the header has no ##INFO line for AF{f', only for {similar}' if similar else ''}. "
            "Make a table of the field to use with `bcftools query -f '%CHROM %POS %REF %ALT %FIELD\\n'`."
        )
    lines = (
        (number, f"{record.contig}:{record.position}", record.ref, ",".join(record.alts), value)
        for number, record, value in file.sites("AF")
    )
    return in_blocks(lines, file.place, by_position=True)
