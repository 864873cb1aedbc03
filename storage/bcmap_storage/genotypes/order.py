"""The order of chromosomes."""

import re

_NAMED_ORDER = {"X": 0, "Y": 1, "XY": 2, "M": 3, "MT": 3}


def natural_order(name: str) -> tuple[int, int, str]:
    """1, 2, ..., 10, ..., X, Y, MT, then the rest with their numbers compared by value."""
    bare = name.upper().removeprefix("CHR")
    padded = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), bare)
    return (0 if bare.isdecimal() else 1, _NAMED_ORDER.get(bare, len(_NAMED_ORDER)), padded)
