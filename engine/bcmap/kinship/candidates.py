"""The screen's candidate pairs with their exact relatedness, kept by stages so that an append screens only its own.

The first stage is the samples that the frequencies were frozen on, and each later batch is another. A stage's pairs
depend on no later sample, so they are the same whether or not the store was analysed between its appends.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.screen import Screened, screen_all, screen_later
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import Array, is_group, load_arrays, save_arrays

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class Stage:
    """The analysed samples from `start` to `stop` in the store's order, each paired with all before it."""

    start: int
    stop: int
    key: str


@dataclass(frozen=True)
class Candidates:
    """Pairs `first` > `second` of a panel's samples, K at each, and what the user must know of the search."""

    first: np.ndarray
    second: np.ndarray
    exact: np.ndarray
    warnings: tuple[str, ...]


def stages_of(store: Store, samples: np.ndarray, settings: str) -> list[Stage]:
    """Later samples are adjusted for the ancestry of the first stage. If that is the minority, all form one stage."""
    ordered, names = np.sort(samples), store.manifest.batches
    stops = np.searchsorted(ordered, np.cumsum([batch.n_samples for batch in store.batches])).tolist()
    first = store.n_frozen_batches if 2 * stops[store.n_frozen_batches - 1] >= len(samples) else len(names)
    stages: list[Stage] = []
    for count in range(first, len(names) + 1):
        start, stop = stages[-1].stop if stages else 0, stops[count - 1]
        if stop > start:
            stages.append(Stage(start, stop, fingerprint(settings, first, names[:count], ordered[:stop])))
    return stages


def candidate_pairs(
    grm: GrmOperator,
    stages: Sequence[Stage],
    ancestry: Callable[[GrmOperator], np.ndarray],
    cache: Location,
    executor: Executor,
) -> Candidates:
    """`ancestry` gives rough PCs for a panel. Without `stages` nothing is kept."""
    if not stages:
        screened = screen_all(grm, ancestry(grm), cache, executor)[0]
        first, second = _sample_pairs(grm, screened.pairs)
        return Candidates(first, second, grm.entries(first, second, executor), _warnings([screened.truncated]))
    places = [cache / f"candidates-{stage.key}" for stage in stages]
    absent = [number for number, where in enumerate(places) if not is_group(where)]
    if reused := grm.n - sum(stages[number].stop - stages[number].start for number in absent):
        log.info(
            "Reusing the screen for relatives of %s samples: their genotypes and the frequencies are unchanged. "
            "%s new samples are screened against all.",
            *(f"{reused:,}", f"{grm.n - reused:,}"),
        )

    def keep(number: int, screened: Screened, exact: np.ndarray, **more: np.ndarray) -> None:
        arrays = {"pairs": screened.pairs, "exact": exact, **more}
        save_arrays(places[number], arrays, {"truncated": screened.truncated})

    if 0 in absent:
        part = grm if len(stages) == 1 else grm.of_samples(np.sort(grm.order[: stages[0].stop]))
        screened, loadings = screen_all(part, ancestry(part), cache, executor)
        keep(0, screened, part.entries(*_sample_pairs(part, screened.pairs), executor), loadings=loadings)
    if later := [number for number in absent if number]:
        spans = [(stages[number].start, stages[number].stop) for number in later]
        found = screen_later(grm, spans, stages[0].stop, Array.open(places[0] / "loadings").read(), cache, executor)
        exact = grm.entries(*_sample_pairs(grm, Screened.joined(found).pairs), executor)
        ends = np.cumsum([len(screened.pairs) for screened in found])
        for number, screened, values in zip(later, found, np.split(exact, ends[:-1]), strict=True):
            keep(number, screened, values)
    kept = [load_arrays(where) for where in places]
    pairs, exact = (np.concatenate([arrays[name] for arrays, _ in kept]) for name in ("pairs", "exact"))
    truncated = [attributes.get("truncated", False) for _, attributes in kept]
    return Candidates(*_sample_pairs(grm, pairs), exact, _warnings(truncated))


def _warnings(truncated: list[bool]) -> tuple[str, ...]:
    """Given whether each stage had to drop pairs."""
    remedies = {
        "--kinship": truncated[0],
        "`bcmap append --refresh-frequencies`, if new samples bring another ancestry": any(truncated[1:]),
    }
    problem = "Very many pairs of samples look related; only the closest are kept."
    return tuple(f"{problem} Consider {remedy}." for remedy, applies in remedies.items() if applies)


def _sample_pairs(grm: GrmOperator, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From places in the store's order to the panel's samples, the higher first."""
    samples = grm.order[pairs]
    return samples.max(axis=1), samples.min(axis=1)
