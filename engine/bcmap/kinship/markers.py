"""The variants that measure relatedness, standardised as in equation 3.26."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from bcmap.kernels.decode import Decoder
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import SAMPLES_PER_ELEMENT
from bcmap_storage.genotypes.contigs import autosomes
from bcmap_storage.store.reader import Store
from bcmap_storage.store.shards import ROW_ALIGNMENT
from bcmap_storage.store.view import GenotypeView

MIN_FREQUENCY = 0.05
_STEP = 1 << 18

RowFilter = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Markers:
    """Rows of a store, with each one's contig index and its allele frequency as the store has frozen it."""

    rows: np.ndarray
    contig: np.ndarray
    frequency: np.ndarray

    @classmethod
    def of(
        cls, store: Store, limit: int | None = None, allowed: RowFilter | None = None, min_maf: float = MIN_FREQUENCY
    ) -> "Markers":
        """The autosomal variants with a MAF above `min_maf`, or `limit` of them, evenly spaced."""
        total = sum(len(part) for part in _common_variants(store, allowed, min_maf))
        wanted, parts, passed = _evenly_spaced(total, total if limit is None else limit), [], 0
        for part in _common_variants(store, allowed, min_maf):
            low, high = np.searchsorted(wanted, [passed, passed + len(part)])
            parts.append(part.take(wanted[low:high] - passed))
            passed += len(part)
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def key(self) -> str:
        return fingerprint(self.rows, self.frequency)

    @property
    def scale(self) -> np.ndarray:
        return 1 / np.sqrt(2 * self.frequency * (1 - self.frequency))

    @property
    def standardised(self) -> np.ndarray:
        """The value of each code of a hard call, shape (markers, 4). A missing call has 0."""
        return (np.arange(4) - 2 * self.frequency[:, None]) * self.scale[:, None] * [1, 1, 1, 0]

    def take(self, index: np.ndarray | slice) -> "Markers":
        return replace(self, rows=self.rows[index], contig=self.contig[index], frequency=self.frequency[index])

    def thinned(self, limit: int) -> "Markers":
        return self.take(_evenly_spaced(len(self), limit))

    def decoders(self, view: GenotypeView, rows: int) -> Iterator[tuple[slice, Decoder]]:
        """Blocks of about `rows` markers, each ready to give standardised genotypes."""
        scale = self.scale
        for part, block in view.blocks(self.rows, rows):
            yield part, Decoder(block, 2 * self.frequency[part], scale[part])

    def narrow_decoders(self, view: GenotypeView, rows: int) -> tuple[np.ndarray, Iterator[tuple[slice, Decoder]]]:
        """`decoders` of only the view's own samples, with their slots. Of a biobank's rows, that is little."""
        per_element, scale = SAMPLES_PER_ELEMENT[view.encoding], self.scale
        elements, places = np.unique(view.slots // per_element, return_inverse=True)
        blocks = _narrow_blocks(view, self.rows, elements, max(rows, view.chunk_variants))
        decoders = ((part, Decoder(block, 2 * self.frequency[part], scale[part])) for part, block in blocks)
        return places * per_element + view.slots % per_element, decoders


def _evenly_spaced(total: int, limit: int) -> np.ndarray:
    size = min(limit, total)
    return np.arange(size) * total // max(size, 1)


def _narrow_blocks(
    view: GenotypeView, rows: np.ndarray, elements: np.ndarray, height: int
) -> Iterator[tuple[slice, np.ndarray]]:
    block, first = np.zeros((height, -(-len(elements) // ROW_ALIGNMENT) * ROW_ALIGNMENT), view.dtype), 0
    for part, whole in view.blocks(rows):
        if part.stop - first > len(block):
            yield slice(first, part.start), block[: part.start - first]
            first = part.start
        block[part.start - first : part.stop - first, : len(elements)] = whole.take(elements, axis=1)
    yield slice(first, len(rows)), block[: len(rows) - first]


def _common_variants(store: Store, allowed: RowFilter | None, min_maf: float) -> Iterator[Markers]:
    autosomal = np.array(autosomes(store.variants.contigs, store.variants.autosomes))
    counts = store.frozen_counts()
    for start in range(0, len(store.variants), _STEP):
        contig = store.variants.arrays["contig"].read(start, start + _STEP)
        rows = np.arange(start, start + len(contig))
        alleles, called = counts.take(rows)
        chosen = autosomal[contig] & (np.minimum(alleles, 2 * called - alleles) > 2 * min_maf * called + 1e-9)
        chosen &= True if allowed is None else allowed(rows)
        yield Markers(rows[chosen], contig[chosen], alleles[chosen] / (2 * called[chosen]))
