"""Hard calls as lists of the samples that differ from each variant's common call."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcmap.kernels.jit import bare_kernel, kernel
from bcmap.kernels.simd import LIMB_LANES, add_limbs
from bcmap_storage.genotypes.calls import MISSING_CALL
from bcmap_storage.store.carriers import Lists

_TERMS = 1 << 14  # So many limbs, each times at most 3, add up within int32.


@dataclass(frozen=True)
class ListedRows:
    """Stands for packed rows of `width` bytes. Variant v has the `slots` and `codes` in the range `spans[v]`."""

    commons: np.ndarray
    spans: np.ndarray
    slots: np.ndarray
    codes: np.ndarray
    width: int

    @classmethod
    def of(cls, batches: Sequence[Lists], slots_of_samples: Sequence[np.ndarray], width: int) -> "ListedRows":
        """From stored lists that agree in their common calls. A sample with the slot -1 is left out."""
        room = np.cumsum([np.append(0, lists.lengths) for lists in batches], axis=1).sum(axis=0)
        slots, codes, spans = np.empty(room[-1], np.int32), np.empty(room[-1], np.int8), room[:-1, None].repeat(2, 1)
        for lists, slot_of_sample in zip(batches, slots_of_samples, strict=True):
            _expand(lists.commons, lists.starts, lists.lengths, lists.entries, slot_of_sample, spans, slots, codes)
        return cls(batches[0].commons.astype(np.int64), spans, slots, codes, width)

    def __getitem__(self, index: np.ndarray) -> np.ndarray:
        """The packed rows of the variants `index`."""
        rows = np.empty((len(index), self.width), np.uint8)
        rows[:] = 0x55 * self.commons[index, None]
        _set_calls(index, self.commons, self.spans, self.slots, self.codes, rows)
        return rows


@kernel
def _expand(
    commons: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    entries: np.ndarray,
    slot_of_sample: np.ndarray,
    spans: np.ndarray,
    slots: np.ndarray,
    codes: np.ndarray,
) -> None:
    last = np.uint64(len(slot_of_sample) - 1)
    for variant in range(len(commons)):
        sample, end, common = np.uint64(0), np.uint64(spans[variant, 1]), commons[variant]
        for i in range(np.uint64(starts[variant]), np.uint64(starts[variant] + lengths[variant])):
            sample += np.uint64(entries[i] >> 2)
            slot, code = slot_of_sample[min(sample, last)], entries[i] & 3
            if slot >= 0 and code != common:
                slots[end], codes[end] = slot, code
                end += np.uint64(1)
        spans[variant, 1] = end


@kernel
def _set_calls(
    index: np.ndarray, commons: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray, rows: np.ndarray
) -> None:
    for row, variant in enumerate(index):
        for i in range(spans[variant, 0], spans[variant, 1]):
            rows[row, slots[i] >> 2] ^= (codes[i] ^ commons[variant]) << 2 * (slots[i] & 3)


@kernel
def count_calls(
    commons: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray, masks: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """As `packed.count_calls`, with the masks as bytes. The first has every listed sample."""
    counts = np.empty((len(commons), len(masks), 3), np.int64)
    for variant in range(len(commons)):
        span = range(np.uint64(spans[variant, 0]), np.uint64(spans[variant, 1]))
        for group in range(len(masks)):
            listed = lows = highs = both = 0
            for i in span:
                keep = masks[group, np.uint64(slots[i] >> 2)] >> 2 * (slots[i] & 3) & 1 if group else 1
                low, high = codes[i] & keep, codes[i] >> 1 & keep
                listed, lows, highs, both = listed + keep, lows + low, highs + high, both + (low & high)
            counts[variant, group, 0] = lows - both
            counts[variant, group, 1] = highs - both + (sizes[group] - listed) * (commons[variant] == 2)
            counts[variant, group, 2] = both
    return counts


@kernel
def sum_limbs(
    commons: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray, limbs: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out[v, 0]` the listed samples' limbs, each times its call less `commons[v]`.

    Missing calls count as 3, and their limbs are added to `out[v, 1]` too.
    """
    factors, ones, absent = np.empty(len(codes), np.int8), np.ones(len(codes), np.int8), np.empty(len(codes), np.int32)
    for variant in range(len(commons)):
        start, stop, common, missing = spans[variant, 0], spans[variant, 1], commons[variant], 0
        if common == MISSING_CALL:
            _add(out[variant, 1], limbs, slots, ones, start, stop)
            continue
        for i in range(np.uint64(start), np.uint64(stop)):
            factors[i] = codes[i] - common
            missing += codes[i] == MISSING_CALL
        _add(out[variant, 0], limbs, slots, factors, start, stop)
        if missing:
            end = np.uint64(start)
            for i in range(np.uint64(start), np.uint64(stop)):
                absent[end] = slots[i]
                end += np.uint64(codes[i] == MISSING_CALL)
            _add(out[variant, 1], limbs, absent, ones, start, start + missing)


@bare_kernel
def _add(total: np.ndarray, limbs: np.ndarray, slots: np.ndarray, factors: np.ndarray, start: int, stop: int) -> None:
    for first in range(start, stop, _TERMS):
        for lane in range(0, limbs.shape[1], LIMB_LANES):
            add_limbs(total, limbs, slots, factors, first, min(first + _TERMS, stop), lane)
