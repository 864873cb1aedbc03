"""A module for each family of traits, behind `TraitFamily`."""

from bcmap.traits.base import TraitFamily
from bcmap.traits.binary import Binary
from bcmap.traits.quantitative import Quantitative

FAMILIES: dict[str, TraitFamily] = {family.name: family for family in (Quantitative(), Binary())}
