"""A `ScoreModel` laid over a store."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from bcmap.errors import InputError
from bcmap.kernels.blocks import Block
from bcmap.kernels.dosage_sums import sum_cubes
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.moments import GroupMoments, SharedParts
from bcmap.scoring.ploidy import Ploidy
from bcmap.scoring.reading import GenotypeReader
from bcmap.scoring.scores import Scales, Scores, standardise
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store

T = TypeVar("T")

_SOFT = 0.9  # Dosages with a lower imputation r² are not like hard calls.


@dataclass
class _Group:
    moments: GroupMoments
    scales: Scales


class Scorer:
    """What it prepares is made on first use, once in each process."""

    def __init__(
        self, model: ScoreModel, store: Store, ploidy: Ploidy | None = None, reader: GenotypeReader | None = None
    ) -> None:
        """A `reader` of the model's samples may be given if everyone has every trait."""
        self.model, (self.n, self.n_traits) = model, model.observed.shape
        patterns = {np.ones(self.n, bool).tobytes(): 0}
        self._subset_of_trait = np.array([patterns.setdefault(c.tobytes(), len(patterns)) for c in model.observed.T])
        self._subsets = np.reshape([np.frombuffer(pattern, bool) for pattern in list(patterns)[1:]], (-1, self.n)) > 0
        self.reader = reader or GenotypeReader(store, place_samples(model.samples, store), list(self._subsets), ploidy)
        self.view, self.loco_of_contig = self.reader.view, np.zeros(len(store.variants.contigs), np.int64)
        for name, loco_group in zip(model.loco_contigs, model.loco_groups, strict=True):
            if (contig := find_contig(name, store.variants.contigs, store.variants.autosomes)) is not None:
                self.loco_of_contig[contig] = loco_group
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_made", "_lock", "_groups", "_in_use"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._made: dict[Any, Any] = {}
        self._groups: WeakValueDictionary[int, _Group] = WeakValueDictionary()
        self._lock, self._in_use = threading.RLock(), threading.local()

    @property
    def bytes_needed(self) -> int:
        """For the model, and for what is prepared from it with one LOCO group."""
        model, p = self.model, self.n_traits
        k = model.covariate_basis.shape[1] + len(model.distribution.heteroscedastic)
        per_sample = (16 * len(model.weights) + 128) * p + 24 * k + 12 * model.whitening.loadings.shape[1] + 250
        return (
            self.view.n_slots * (14 * k + 128)
            + self.n * per_sample
            + model.whitening.root.entries.nbytes
            + self._group_bytes
        )

    @property
    def _group_bytes(self) -> int:
        k = self.model.covariate_basis.shape[1] + len(self.model.distribution.heteroscedastic)
        return self.view.n_slots * (38 * self.n_traits + 11 * k + 64)

    @property
    def bytes_per_task(self) -> int:
        return self.reader.bytes_needed + self._group_bytes * (len(self.model.weights) > 1)

    def once(self, key: object, make: Callable[[], T]) -> T:
        if key not in self._made:
            with self._lock:
                if key not in self._made:
                    self._made[key] = make()
        return self._made[key]

    def correlation(self, loco_group: int) -> np.ndarray:
        return self._group(loco_group).scales.correlation

    def moments(self, loco_group: int) -> GroupMoments:
        return self._group(loco_group).moments

    def _group(self, loco_group: int) -> _Group:
        """What is prepared for a LOCO group lasts while it is some thread's latest."""
        if (group := self._groups.get(loco_group)) is None:
            with self._lock:
                group = self._groups[loco_group] = self._groups.get(loco_group) or self._prepare(loco_group)
        self._in_use.group = group
        return group

    def _prepare(self, loco_group: int) -> _Group:
        model, ploidy = self.model, self.reader.ploidy
        moments = GroupMoments(self.once("shared", lambda: SharedParts(model, self.view, self._subsets)), loco_group)
        scales = Scales(
            n=self.n,
            variability=1.0 if ploidy is None else 1 + float(ploidy.haploid.mean()),
            subset_of_trait=self._subset_of_trait,
            residual_df=model.residual_df,
            trait_df=model.residual_df * (model.diagonal @ model.observed) / model.diagonal.sum(),
            variances=moments.everyone.variances,
            correlation=moments.everyone.correlation,
            published=model.published,
        )
        return _Group(moments, scales)

    def scores(self, block: Block, loco_group: int, min_mac: float, known: np.ndarray | None = None) -> Scores:
        """A trait is tested if its people have at least `min_mac` minor alleles. `known` is for `GroupMoments.of`."""
        group = self._group(loco_group)
        (moments, call_rates, products, explained), sums = group.moments.of(block, known), block.sums
        scores = standardise(moments, sums, products, explained, group.scales, float(min_mac))
        if self.view.encoding == "dosage":
            scores.info[:] = as_quality(scores.imputation_r2, block)
        if block.uncertain.any():
            mean, squares = sums.mean, sums.centred_squares
            soft = np.flatnonzero(
                block.uncertain & (squares > 0) & (squares < _SOFT * sums.total[:, 0] * (1 - mean / 2))
            )
            cubes = sum_cubes(block.rows, soft, mean, block.groups.masks[0])
            scores.skewness[soft] = cubes / squares[soft] ** 1.5 * np.sqrt(sums.called[soft, 0])
        return scores._replace(call_rates=call_rates, carriers=np.empty(len(call_rates), object))


def as_quality(r2: np.ndarray, block: Block) -> np.ndarray:
    """MaCH's r² assumes Hardy-Weinberg, without which it passes 1, or finds fault with calls that are all certain."""
    return np.where(block.uncertain, np.minimum(r2, 1), 1)


def find_samples(wanted: Samples, stored: Samples) -> np.ndarray:
    """Where each is among `stored`, or -1. Either side may have FID_IID for an ID, as plink2 writes it into a VCF."""
    sides = wanted, stored
    is_unique = [len(set(side.id)) == len(side) for side in sides]
    best = _places(*(side.id if all(is_unique) else side.family_id + " " + side.id for side in sides))
    for joined in (0, 1) if (best < 0).any() else ():
        index = _places(*(side.id if k == joined else side.family_id + "_" + side.id for k, side in enumerate(sides)))
        found = index[index >= 0]
        if is_unique[joined] and len(np.unique(found)) == len(found) > np.count_nonzero(best >= 0):
            best = index
    return best


def _places(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    place = dict(zip(reversed(present.tolist()), reversed(range(len(present))), strict=True))
    return np.array([place.get(name, -1) for name in wanted.tolist()], np.int64)


def place_samples(samples: Samples, store: Store) -> np.ndarray:
    """Where each of a model's samples is in a store that must have them all."""
    if ((index := find_samples(samples, store.samples())) < 0).any():
        raise InputError(f"{store.description}: sample {samples.id[index.argmin()]!r} of the null model is not here.")
    return index
