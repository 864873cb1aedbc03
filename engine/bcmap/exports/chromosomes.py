"""Chromosomes as the numbers 1 to 25, where X is 23, Y is 24 and MT is 25."""

from bcmap_storage.genotypes.contigs import autosomes

_LAST_AUTOSOME = 22
# Pseudo-autosomal variants have positions on X. The numbers here are PLINK's, whose 25 is XY.
_OTHERS = {"X": 23, "XY": 23, "PAR1": 23, "PAR2": 23, "Y": 24, "MT": 25, "23": 23, "24": 24, "25": 23, "26": 25}


def chromosome_numbers(contigs: list[str]) -> dict[str, str]:
    """For those of a genome's contigs that have a number. An autosome above 22 has none: it would be misread."""
    numbers = {str(number): number for number in range(1, _LAST_AUTOSOME + 1)}
    pairs = zip(contigs, autosomes(contigs), strict=True)
    found = {name: (numbers if is_autosome else _OTHERS).get(name) for name, is_autosome in pairs}
    return {name: str(number) for name, number in found.items() if number}
