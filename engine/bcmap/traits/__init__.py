"""A module for each family of traits, behind `TraitFamily`."""

from bcmap.traits.base import TraitFamily
from bcmap.traits.binary import Binary
from bcmap.traits.ordinal import Ordinal
from bcmap.traits.quantitative import Quantitative
from bcmap.traits.survival import Survival

FAMILIES: dict[str, TraitFamily] = {family.name: family for family in (Quantitative(), Binary(), Survival(), Ordinal())}
