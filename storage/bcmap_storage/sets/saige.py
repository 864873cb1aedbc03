"""SAIGE's group files."""

import logging
import re
from collections import defaultdict
from itertools import count

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.entries import ListBuilder, split_by_alt, worded_lines, words
from bcmap_storage.sets.masks import Annotated, Masks, apply_masks
from bcmap_storage.sets.model import ListedSets
from bcmap_storage.text.lines import numbered_lines, quote, trim
from bcmap_storage.text.lists import parse_weight

log = logging.getLogger("bcmap.storage")

LINE_KINDS = ("var", "anno", "weight")
_WEIGHTED = re.compile(r"(.+);([-+.\d][-+.,\deE]*|NA|NaN|nan|Inf|inf|)")


def read_groups(location: Location, masks: Masks | None, encoding: str | None) -> ListedSets:
    """A `var` line for each set, followed by its `anno` and `weight` lines if it has them."""
    builder, spans, alts, codes, seen = ListBuilder(), {}, {}, {}, set()
    categories: dict[str, int] = defaultdict(count().__next__)
    for number, fields in worded_lines(location, encoding):
        place = f"{location}, line {number}"
        if len(fields) < 2 or fields[1] not in LINE_KINDS:
            raise InputError(f"{place}: expected a set's name, then var, anno or weight: {quote(' '.join(fields))}.")
        name, kind, *values = fields
        if (name, kind) in seen:
            raise InputError(f"{place}: a second {kind} line for the set {quote(name)}.")
        seen.add((name, kind))
        if kind == "var":
            variants, alts[name] = split_by_alt(values)
            spans[name] = builder.add(place, name, variants)
        elif name not in spans:
            raise InputError(f"{place}: no var line for the set {quote(name)} comes before its {kind} line.")
        elif len(values) != len(alts[name]):
            raise InputError(f"{place}: {len(values)} values for the {len(alts[name])} variants of {quote(name)}.")
        elif kind == "anno":
            codes[name] = np.array([categories[value] for value in values], np.int32).repeat(alts[name])
        else:
            builder.weigh(spans[name], np.repeat([parse_weight(place, value) for value in values], alts[name]))
    sets = builder.finish()
    if masks is None:
        if codes:
            log.info("%s: without --masks, each set is tested with all its variants, whatever their anno.", location)
        return sets
    if bare := [name for name in spans if name not in codes]:
        raise InputError(f"{location}: --masks needs an anno line for each set, and {quote(bare[0])} has none.")
    annotated = (Annotated(name, entries, codes[name]) for name, entries in sets.members.items())
    return apply_masks(sets, annotated, list(categories), masks)


def read_one_line_groups(location: Location, encoding: str | None) -> ListedSets:
    """The older form: a name and then variants, each with `;WEIGHT` or none with it. Lines may share a name."""
    builder, weighted = ListBuilder(), dict[str, bool]()
    for number, line in numbered_lines(location, encoding):
        if not (fields := words(line)):
            continue
        place, (name, *variants) = f"{location}, line {number}", fields
        if "\t" in trim(line) and len(words(trim(line).partition("\t")[0])) > 1:
            raise InputError(f"{place}: the set's name holds a space, or spaces and tabs are mixed: {quote(line)}.")
        if variants and variants[0] in LINE_KINDS:
            raise InputError(f"{place}: a {variants[0]} line, but the file starts in the form without them.")
        pairs = [match for variant in variants if (match := _WEIGHTED.fullmatch(variant))] if ";" in line else []
        if len(pairs) not in (0, len(variants)) or weighted.setdefault(name, bool(pairs)) != bool(pairs):
            raise InputError(f"{place}: only some variants of the set {quote(name)} have a weight.")
        variants, alts = split_by_alt([pair[1] for pair in pairs] or variants)
        span = builder.add(place, name, variants, may_repeat=True)
        if pairs:
            builder.weigh(span, np.repeat([parse_weight(place, pair[2]) for pair in pairs], alts))
    return builder.finish()
