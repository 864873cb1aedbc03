"""Allele frequencies from outside the study, streamed because a reference may be far larger than it."""

from bcmap_storage.frequencies.model import Frequencies
from bcmap_storage.frequencies.reading import read_frequencies

__all__ = ["Frequencies", "read_frequencies"]
