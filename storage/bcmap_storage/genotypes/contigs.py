"""Chromosome names."""

import re

_NOT_AUTOSOMES = {"X", "Y", "XY", "PAR1", "PAR2", "MT", "Z", "W", "0"}
_PLINK_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}


def canonical_contig(name: str) -> str:
    """One spelling for each chromosome: `9`, `09` and `chr9` give `9`. Other names are kept as they are."""
    bare = re.sub(r"^chr", "", name.strip(), flags=re.IGNORECASE)
    if bare.isascii() and bare.isdigit():
        return str(int(bare))
    if bare.upper() == "M":
        return "MT"
    return bare.upper() if bare.upper() in _NOT_AUTOSOMES else name.strip()


def _plink_coded(contigs: list[str]) -> bool:
    """Whether 23 to 26 are PLINK's human codes: nothing is numbered higher and no sex chromosome is spelled out."""
    numbers = [int(name) for name in contigs if name.isascii() and name.isdigit()]
    return max(numbers, default=0) <= 26 and not {"X", "Z"} & set(contigs)


def autosomes(contigs: list[str]) -> list[bool]:
    """Which of a data set's canonical contig names are autosomes."""
    excluded = _NOT_AUTOSOMES | set(_PLINK_CODES if _plink_coded(contigs) else ())
    return [name not in excluded for name in contigs]


def find_contig(name: str, contigs: list[str]) -> int | None:
    """The index in `contigs` of the chromosome that a user wrote as `name`, where `X` and PLINK's `23` agree."""
    wanted = canonical_contig(name)
    if wanted in contigs:
        return contigs.index(wanted)
    letters = {letter: code for code, letter in _PLINK_CODES.items()}
    alias = letters.get(wanted) if _plink_coded(contigs) else _PLINK_CODES.get(wanted)
    return contigs.index(alias) if alias in contigs else None
