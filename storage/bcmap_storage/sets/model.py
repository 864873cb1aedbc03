"""What every format of sets is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from bcmap_storage.errors import InputError
from bcmap_storage.locations import PathLike
from bcmap_storage.text.lines import quote

_CONTROL = re.compile(r"[\x00-\x1f]")


@dataclass(frozen=True)
class SetOptions:
    """The flags that change what a file of sets means. `window` is in bases."""

    window: int = 0
    gene_type: Sequence[str] = ()
    annotations: PathLike | None = None
    masks: PathLike | None = None


@dataclass(frozen=True)
class Region:
    """Positions are 1-based and both ends are included.

    `contig` is spelled as in the file, unless the file has a RefSeq `accession` for it. Genotypes may use either.
    """

    contig: str
    start: int
    end: int
    accession: str = ""


@dataclass(frozen=True)
class VariantSet:
    """The variants that lie in any of `regions`."""

    name: str
    regions: tuple[Region, ...]
    is_gene: bool = False


@dataclass(frozen=True, slots=True)
class SetLabel:
    """The gene and the mask that a set stands for. A `control` mask is not expected to be associated."""

    gene: str
    mask: str = ""
    control: bool = False


@dataclass(frozen=True, eq=False)
class ListedSets:
    """Sets that name their variants, held as columns because an exome's lists have millions of entries.

    `members` gives each set's places in `variants` and `weights`. A weight is NaN where the file has none.
    Sets that were made by masks have `labels`. Variants `from_vcf` are named by position and alleles, never by ID.
    """

    variants: pa.Array
    members: dict[str, np.ndarray]
    weights: np.ndarray | None = None
    labels: dict[str, SetLabel] = field(default_factory=dict)
    from_vcf: bool = False


def checked_name(place: str, name: str) -> str:
    """A set's name, if a table of results can hold it."""
    if _CONTROL.search(name):
        raise InputError(
            f"{place}: the name {quote(name)} holds a tab or another control character, which the results cannot."
        )
    if not name or name.startswith('"'):
        raise InputError(f"{place}: the name {quote(name)} is empty or starts with a quotation mark.")
    return name
