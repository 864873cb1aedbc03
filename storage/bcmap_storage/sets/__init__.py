"""Sets of variants that are tested together. Each file format has one module."""

from bcmap_storage.sets.model import ListedSets, Region, SetLabel, SetOptions, VariantSet
from bcmap_storage.sets.reading import read_sets

__all__ = ["ListedSets", "Region", "SetLabel", "SetOptions", "VariantSet", "read_sets"]
