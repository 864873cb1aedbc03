"""Chromosomes as the numbers of the human genome, where X is 23, Y is 24 and MT is 25."""

from bcmap_storage.genotypes.contigs import HUMAN_AUTOSOMES, assumed_autosomes, meanings

# Pseudo-autosomal variants have positions on X.
_NUMBERS = {"X": "23", "XY": "23", "PAR1": "23", "PAR2": "23", "Y": "24", "MT": "25"}
_HUMAN = {str(number) for number in range(1, HUMAN_AUTOSOMES + 1)}


def chromosome_numbers(contigs: list[str], autosomes: int | None = None) -> dict[str, str]:
    """For the contigs that have one. With more than 22 autosomes only the first 22 do: others would be misread."""
    count = autosomes or assumed_autosomes(contigs)
    numbers = {name: name for name in _HUMAN} | (_NUMBERS if count <= HUMAN_AUTOSOMES else {})
    meant = dict(zip(contigs, meanings(contigs, count), strict=True))
    found = {name: numbers[meaning] for name, meaning in meant.items() if meaning in numbers}
    if count == HUMAN_AUTOSOMES:
        return found
    return {name: number for name, number in found.items() if number == name or number not in meant}


def chromosome_labels(contigs: list[str], autosomes: int | None = None) -> dict[str, str]:
    """Those numbers, for a human genome in which none is another contig's name. Otherwise all keep their names."""
    numbers = chromosome_numbers(contigs, autosomes) if autosomes in (None, HUMAN_AUTOSOMES) else {}
    if any(number != name and number in contigs for name, number in numbers.items()):
        numbers = {}
    return {name: numbers.get(name, name) for name in contigs}
