"""Shorter spellings of a pair of alleles."""


def shared_start(first: str, second: str) -> int:
    """How many first bases two alleles share."""
    differences = (index for index, (one, two) in enumerate(zip(first, second, strict=False)) if one != two)
    return next(differences, min(len(first), len(second)))


def without_shared_end(first: str, second: str, *, keep: int) -> tuple[str, str]:
    """Without the last bases that two alleles share, but with at least `keep` bases each."""
    shared = shared_start(first[keep:][::-1], second[keep:][::-1])
    return first[: len(first) - shared], second[: len(second) - shared]
