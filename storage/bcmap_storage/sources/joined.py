"""Several sources with the same samples, such as one for each chromosome, read as one."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.base import GenotypeSource, Samples, Variants

_CALLS_AT_ONCE = 1 << 20


class JoinedSource:
    """Variants follow the order of the parts. Samples take the first part's order and are matched by ID."""

    def __init__(self, parts: Sequence[GenotypeSource]) -> None:
        for index, part in enumerate(parts):
            if part.fingerprint in (earlier.fingerprint for earlier in parts[:index]):
                raise InputError(f"{part.description}: the file is given twice.")
        self.parts = list(parts)
        self._orders = [_sample_order(parts[0], part) for part in parts]
        self.samples = _best_known(parts, self._orders)
        self.description = f"{parts[0].description} and {len(parts) - 1} more"
        self.fingerprint = fingerprint([part.fingerprint for part in parts])

    @cached_property
    def _starts(self) -> list[int]:
        """Not before it is needed, since counting may take a pass over each file."""
        return np.cumsum([0, *(part.n_variants for part in self.parts)]).tolist()

    @property
    def n_variants(self) -> int:
        return self._starts[-1]

    @property
    def encoding(self) -> calls.Encoding:
        return "dosage" if any(part.encoding == "dosage" for part in self.parts) else "packed"

    @property
    def autosomes(self) -> int | None:
        stated = {count: part for part in self.parts if (count := getattr(part, "autosomes", None))}
        if len(stated) > 1:
            counts = " and ".join(f"{count} in {part.description}" for count, part in stated.items())
            raise InputError(f"The ##chrSet lines disagree on the number of autosomes: {counts}. Give --autosomes.")
        return next(iter(stated), None)

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        for index, (first, last) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            if max(start, first) < min(stop, last):
                yield index, max(start, first) - first, min(stop, last) - first

    def variants(self, start: int, stop: int) -> Variants:
        return Variants.concatenate([self.parts[i].variants(low, high) for i, low, high in self._pieces(start, stop)])

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        pieces = [self._aligned(*piece) for piece in self._pieces(start, stop)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _aligned(self, index: int, start: int, stop: int) -> np.ndarray:
        part, order = self.parts[index], self._orders[index]
        rows = part.genotypes(start, stop)
        if order is None and part.encoding == self.encoding:
            return rows
        n = len(self.samples)
        blocks = np.array_split(rows, min(len(rows), 1 + len(rows) * n // _CALLS_AT_ONCE))
        return np.concatenate([_recoded(block, n, order, self.encoding) for block in blocks])


def _recoded(rows: np.ndarray, n_samples: int, order: np.ndarray | None, encoding: calls.Encoding) -> np.ndarray:
    values = calls.unpack(rows, n_samples) if rows.dtype == np.uint8 else rows
    if order is not None:
        values = values.take(order, axis=1)
    if rows.dtype != np.uint8:
        return values
    if encoding == "packed":
        return calls.pack(values)
    return calls.from_float(np.array([0, 1, 2, np.nan]), "dosage").take(values)


def _has_families(samples: Samples) -> bool:
    families = samples.family_id
    return bool(((families != samples.id) & (families != "0") & (families != "")).any())


def _keys(first: Samples, other: Samples) -> tuple[list[str], list[str]]:
    """Names to match by. A file without families has the other's IIDs, or its FID_IID as PLINK 2 exports them."""
    known = [_has_families(first), _has_families(other)]
    if all(known):
        return (first.family_id + " " + first.id).tolist(), (other.family_id + " " + other.id).tolist()
    wanted, present = first.id.tolist(), other.id.tolist()
    if set(wanted) != set(present):
        if not known[1] and set(joined := (first.family_id + "_" + first.id).tolist()) == set(present):
            return joined, present
        if not known[0] and set(joined := (other.family_id + "_" + other.id).tolist()) == set(wanted):
            return wanted, joined
    return wanted, present


def _sample_order(first: GenotypeSource, other: GenotypeSource) -> np.ndarray | None:
    """Where each of `first`'s samples is in `other`; None if the order is the same."""
    ours, theirs = first.samples, other.samples
    if np.array_equal(ours.id, theirs.id) and np.array_equal(ours.family_id, theirs.family_id):
        return None
    wanted, present = _keys(ours, theirs)
    if (odd := set(wanted) ^ set(present)) or len(wanted) != len(present):
        example = f"; {min(odd)!r} is in only one" if odd else ""
        raise InputError(
            f"{other.description}: its {len(present):,} samples are not the {len(wanted):,} of "
            f"{first.description}{example}. Files imported together must hold the same samples."
        )
    place = {key: index for index, key in enumerate(present)}
    if len(place) < len(present):
        repeated = next(key for index, key in enumerate(present) if place[key] != index)
        raise InputError(
            f"{other.description}: several samples have the ID {repeated!r}, so they cannot be matched with those of "
            f"{first.description}. Give them distinct IDs."
        )
    return None if wanted == present else np.array([place[key] for key in wanted])


def _best_known(parts: Sequence[GenotypeSource], orders: list[np.ndarray | None]) -> Samples:
    """The first part's samples, with the families and sexes that only later parts have."""
    named = parts[0].samples
    sex, has_families = named.sex, _has_families(named)
    for part, order in zip(parts[1:], orders[1:], strict=True):
        samples = part.samples if order is None else part.samples.take(order)
        sex = np.where(sex == 0, samples.sex, sex)
        if not has_families and _has_families(samples):
            named, has_families = samples, True
    return Samples(named.id, named.family_id, sex)
