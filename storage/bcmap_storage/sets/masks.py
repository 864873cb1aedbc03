"""Masks: the categories of annotation whose variants are tested together."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.consequences import is_control
from bcmap_storage.sets.entries import with_closed_commas, worded_lines
from bcmap_storage.sets.model import ListedSets, SetLabel, checked_name
from bcmap_storage.text.lines import listed, quote

log = logging.getLogger("bcmap.storage")

UNANNOTATED = "NULL"
"""regenie's category for a variant without an annotation."""

_SHOWN = 12
_PARTS = re.compile("[,;&|]")  # How annotators join several consequences.


@dataclass(frozen=True)
class Masks:
    location: Location
    categories: dict[str, list[str]]

    @property
    def wanted(self) -> list[str]:
        """The categories that any mask has."""
        return list(dict.fromkeys(name for names in self.categories.values() for name in names))


@dataclass(frozen=True, eq=False)
class Annotated:
    """A set, or a domain of one: its entries, each with the code of a category. An entry may have several."""

    name: str
    entries: np.ndarray
    codes: np.ndarray
    domain: str = ""


def read_masks(location: Location, encoding: str | None) -> Masks:
    masks: dict[str, list[str]] = {}
    for number, words in worded_lines(location, encoding):
        fields = with_closed_commas(words, 1)
        place, categories = f"{location}, line {number}", [*filter(None, fields[-1].split(","))]
        if len(fields) != 2 or not categories:
            raise InputError(
                f"{place}: expected a mask's name and its categories, joined by commas, such as "
                f"'M1 pLoF,missense', but found {quote(' '.join(fields))}."
            )
        if fields[0] in masks:
            raise InputError(f"{place}: the mask {quote(fields[0])} is already defined.")
        masks[checked_name(place, fields[0])] = categories
    if not masks:
        raise InputError(f"{location}: no masks; expected lines such as 'M1 pLoF,missense'.")
    return Masks(location, masks)


def apply_masks(sets: ListedSets, annotated: Iterable[Annotated], categories: list[str], masks: Masks) -> ListedSets:
    """As `masked_sets`, for categories that are the user's own words and so may not fit the masks."""
    _report_categories(categories, masks)
    return masked_sets(sets, annotated, categories, masks)


def masked_sets(sets: ListedSets, annotated: Iterable[Annotated], categories: list[str], masks: Masks) -> ListedSets:
    """Each set under each mask, named SET.MASK. The sets' codes index `categories`."""
    members: dict[str, np.ndarray] = {}
    labels: dict[str, SetLabel] = {}
    for label, entries in _masked(annotated, categories, masks):
        if (name := f"{label.gene}.{label.mask}") in members:
            raise InputError(f"{masks.location}: two sets would both be named {quote(name)}. Rename a mask or a set.")
        members[name], labels[name] = entries, label
    return replace(sets, members=members, labels=labels)


def _masked(
    annotated: Iterable[Annotated], categories: list[str], masks: Masks
) -> Iterator[tuple[SetLabel, np.ndarray]]:
    takes = {mask: np.isin(categories, wanted) for mask, wanted in masks.categories.items()}
    controls = {mask for mask, wanted in masks.categories.items() if is_control(wanted)}
    for one in annotated:
        for mask, taken in takes.items():
            entries = np.sort(one.entries[taken[one.codes]])
            label = SetLabel(one.name, f"{one.domain}.{mask}" if one.domain else mask, mask in controls)
            yield label, entries[np.diff(entries, prepend=-1) > 0]


def _report_categories(categories: list[str], masks: Masks) -> None:
    location, wanted, present = masks.location, masks.wanted, listed(categories, _SHOWN)
    unknown = [name for name in wanted if name not in categories]
    if len(unknown) == len(wanted):
        raise InputError(
            f"{location}: no variant has any of its categories, {listed(wanted, _SHOWN)}. "
            f"The annotations have {present}."
        )
    if unknown:
        message = "%s: %d of its %d categories are in no annotation: %s. The annotations have %s."
        log.warning(message, location, len(unknown), len(wanted), listed(unknown, _SHOWN), present)
    unused = [name for name in categories if name not in wanted and name != UNANNOTATED]
    if unused:
        log.info(
            "%s: %d categories of the annotations are in no mask: %s.", location, len(unused), listed(unused, _SHOWN)
        )
    spellings = {name.casefold() for name in wanted}
    if near := [name for name in unused if spellings.intersection(_PARTS.split(name.casefold().rstrip(".")))]:
        log.warning(
            "%s: variants annotated %s are in no mask. A category must be written exactly as in a mask, and alone.",
            *(location, listed(near, _SHOWN)),
        )
