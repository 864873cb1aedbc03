"""Chromosome names."""

import re
from collections.abc import Iterable

HUMAN_AUTOSOMES = 22
CODED = ("X", "Y", "XY", "MT")
"""What PLINK's numbers after a species' last autosome stand for."""

_CHR_SET = re.compile(r"##chrSet=<(?:.*,)?(?:autosomePairCt|haploidAutosomeCt)=([1-9]\d{0,3})[,>]", re.ASCII)
_NOT_AUTOSOMES = {"X", "Y", "XY", "PAR1", "PAR2", "MT", "Z", "W", "0"}


def canonical_contig(name: str) -> str:
    """One spelling for each chromosome: `9`, `09` and `chr9` give `9`. Other names are kept as they are."""
    bare = re.sub(r"^chr", "", name.strip(), flags=re.IGNORECASE)
    if bare.isascii() and bare.isdigit():
        return str(int(bare))
    if bare.upper() == "M":
        return "MT"
    return bare.upper() if bare.upper() in _NOT_AUTOSOMES else name.strip()


def declared_autosomes(line: str) -> int | None:
    """From PLINK 2's `##chrSet` in the header of a `.pvar` or a VCF. None for any other line."""
    return int(match[1]) if (match := _CHR_SET.match(line)) else None


def last_number(contigs: Iterable[str]) -> int:
    return max((int(name) for name in contigs if name.isascii() and name.isdigit()), default=0)


def assumed_autosomes(contigs: list[str]) -> int:
    """By the names alone: 23 to 26 are PLINK's human codes, unless a number is higher or X or Z is spelled out."""
    last = last_number(contigs)
    is_human = last <= HUMAN_AUTOSOMES + len(CODED) and not {"X", "Z"} & set(contigs)
    return HUMAN_AUTOSOMES if is_human else max(last, HUMAN_AUTOSOMES)


def _meaning(name: str, n_autosomes: int) -> str:
    beyond = last_number([name]) - n_autosomes
    return CODED[beyond - 1] if 0 < beyond <= len(CODED) else name


def meanings(contigs: list[str], n_autosomes: int | None = None) -> list[str]:
    """Canonical contig names with letters for PLINK's codes, in a species of `n_autosomes` if that is known."""
    n_autosomes = n_autosomes or assumed_autosomes(contigs)
    return [_meaning(name, n_autosomes) for name in contigs]


def autosomes(contigs: list[str], n_autosomes: int | None = None) -> list[bool]:
    """Which of a data set's canonical contig names are autosomes."""
    return [name not in _NOT_AUTOSOMES for name in meanings(contigs, n_autosomes)]


def find_contig(name: str, contigs: list[str], n_autosomes: int | None = None) -> int | None:
    """The index in `contigs` of the chromosome that a user wrote as `name`, where `X` and PLINK's code agree."""
    wanted = canonical_contig(name)
    if wanted in contigs:
        return contigs.index(wanted)
    if not (wanted in CODED or wanted.isdigit()):
        return None
    n_autosomes = n_autosomes or assumed_autosomes(contigs)
    wanted, known = _meaning(wanted, n_autosomes), meanings(contigs, n_autosomes)
    return known.index(wanted) if wanted in known else None
