"""regenie's set lists and annotation files."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.entries import ListBuilder, TextColumn, worded_lines
from bcmap_storage.sets.masks import UNANNOTATED, Annotated, Masks, apply_masks
from bcmap_storage.sets.model import ListedSets, checked_name
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")


@dataclass(frozen=True, eq=False)
class _Annotations:
    """An item of each array for each line. `groups` codes the pairs of set and domain; no domain is ''."""

    variants: pa.Array
    groups: np.ndarray
    codes: np.ndarray
    pairs: list[tuple[str, str]]
    categories: list[str]


def read_set_list(location: Location, encoding: str | None) -> ListedSets:
    """Lines of a name, a chromosome, a position and variants, which commas or spaces part."""
    builder = ListBuilder()
    for number, fields in worded_lines(location, encoding):
        place = f"{location}, line {number}"
        if len(fields) < 4 or not fields[2][0].isdigit():
            raise InputError(
                f"{place}: expected regenie's set name, chromosome, position and variants joined by commas, "
                f"but found {len(fields)} fields: {quote(' '.join(fields))}."
            )
        builder.add(place, fields[0], list(dict.fromkeys(filter(None, ",".join(fields[3:]).split(",")))))
    return builder.finish()


def mask_set_list(sets: ListedSets, location: Location, masks: Masks, encoding: str | None) -> ListedSets:
    """The sets under the masks, with the annotations at `location`. A domain adds sets named SET.DOMAIN.MASK."""
    annotations = _read_annotations(location, encoding)
    _check_category_column(annotations, location, masks)
    return apply_masks(sets, _annotate(sets, annotations, location), annotations.categories, masks)


def _read_annotations(location: Location, encoding: str | None) -> _Annotations:
    variants, groups, codes, width = TextColumn(), array("i"), array("i"), 0
    pairs: dict[tuple[str, str], int] = defaultdict(count().__next__)
    categories: dict[str, int] = defaultdict(count(1).__next__, {UNANNOTATED: 0})
    for number, fields in worded_lines(location, encoding):
        if len(fields) != width:
            if width or len(fields) not in (3, 4):
                raise InputError(
                    f"{location}, line {number}: expected a variant, a set and a category, with a domain before the "
                    f"category on every line or on none, but found {len(fields)} fields: {quote(' '.join(fields))}."
                )
            width = len(fields)
        variants.extend(fields[:1])
        groups.append(pairs[fields[1], fields[2] if width == 4 else ""])
        codes.append(categories[fields[-1]])
    if not width:
        raise InputError(f"{location}: no annotations; expected lines of a variant, a set and a category.")
    return _Annotations(variants.finish(), np.asarray(groups), np.asarray(codes), list(pairs), list(categories))


def _check_category_column(annotations: _Annotations, location: Location, masks: Masks) -> None:
    """With regenie's --weights-col, the third of four fields is the category and not a domain."""
    wanted = set(masks.wanted) - {UNANNOTATED}
    misplaced = wanted.intersection(domain for _, domain in annotations.pairs)
    if misplaced and wanted.isdisjoint(annotations.categories):
        raise InputError(
            f"{location}: the masks' category {quote(min(misplaced))} is in the third field, but four fields are read "
            "as variant, set, domain and category. Remove the fourth; if it holds weights, give them with "
            "--set-weights FILE."
        )


def _annotate(sets: ListedSets, annotations: _Annotations, location: Location) -> Iterator[Annotated]:
    """An annotation holds for a variant within one set."""
    order = np.argsort(annotations.groups, kind="stable")
    domains: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    parts = np.split(order, np.cumsum(np.bincount(annotations.groups))[:-1])
    for (name, domain), lines in zip(annotations.pairs, parts, strict=True):
        domains[name][domain] = lines
    used, bare = 0, np.ones(len(sets.variants), bool)
    for name, entries in sets.members.items():
        listed, found = sets.variants.take(entries), {}
        for domain, lines in domains[name].items():
            places = pc.index_in(annotations.variants.take(lines), listed).fill_null(-1).to_numpy()
            found[domain] = entries[places[places >= 0]], annotations.codes[lines[places >= 0]]
            bare[found[domain][0]] = False
            used += len(found[domain][0])
        rest = entries[bare[entries]]
        every, codes = map(np.concatenate, zip((rest, np.zeros_like(rest)), *found.values(), strict=True))
        yield Annotated(name, every, codes)
        for domain in filter(None, found):
            checked_name(str(location), f"{name}.{domain}")
            yield Annotated(name, *found[domain], domain)
    _report(sets, annotations, location, used, np.flatnonzero(bare))


def _report(sets: ListedSets, annotations: _Annotations, location: Location, used: int, bare: np.ndarray) -> None:
    if not used:
        name, entries = max(sets.members.items(), key=lambda item: len(item[1]) > 0)
        listed = "".join(sets.variants.take(entries[:1]).to_pylist())
        raise InputError(
            f"{location}: no line annotates a variant of a listed set. It starts with variant "
            f"{quote(annotations.variants[0].as_py())} of set {quote(annotations.pairs[0][0])}; the set list starts "
            f"with {quote(listed)} of {quote(name)}."
        )
    if len(bare):
        message = "%s: %d of the %d listed variants have no annotation in their set, such as %r. Their category is %s."
        log.warning(message, location, len(bare), len(sets.variants), sets.variants[bare[0]].as_py(), UNANNOTATED)
    if unused := len(annotations.codes) - used:
        message = "%s: %d of its %d lines annotate a variant that the set list does not have in that set."
        log.info(message, location, unused, len(annotations.codes))
