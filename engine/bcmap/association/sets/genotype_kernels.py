"""The genotype kernels A = ZZ' of a batch of sets, for Z the weighted, whitened genotypes (chapter 4)."""

from typing import NamedTuple

import numpy as np

from bcmap.association.sets.members import Members, beta_weights
from bcmap.association.sets.sparse_summaries import SparseWhitener
from bcmap.association.sets.summaries import MANY_PROBES, PROBES, cubed_entries, summarise_set
from bcmap.association.sets.variants import SetVariants
from bcmap.kernels.carriers import runs_of
from bcmap.scoring.whitening import Whitened, Whitener
from bcmap.tails.permutation import CUBED_ENTRIES

_SPARSE_SHARE = 1 / 8  # Of the entries of Z, up to which its sparse form is the quicker.


class SameSize(NamedTuple):
    """The `sets` that have m members; their `entries` (sets, m); and their minor alleles' LD (sets, m, m)."""

    sets: np.ndarray
    entries: np.ndarray
    correlations: np.ndarray

    def covariances(self, deviations: np.ndarray) -> np.ndarray:
        """Of scores with these standard `deviations`, which have a value for each entry."""
        own = deviations[self.entries]
        return self.correlations * own[:, :, None] * own[:, None, :]


class GenotypeKernels:
    """`weights` have a value for each entry of the members.

    No test depends on the weights' overall size; the one chosen keeps sixth powers within float32.
    """

    def __init__(self, variants: SetVariants, members: Members, scheme: str) -> None:
        self._variants, self._members, self._sparse = variants, members, SparseWhitener(variants)
        frequency, sizes = variants.scores.frequency[members.index], members.sizes
        # Section 4.1.2 divides each genotype by its standard deviation under Hardy-Weinberg.
        by_frequency = beta_weights(frequency) if scheme == "beta" else (2 * frequency * (1 - frequency)) ** -0.5
        weights = np.where(np.isnan(members.given), by_frequency, members.given)
        total = members.sums(weights**2 * variants.scores.total_variance[members.index])
        self.weights = weights / np.sqrt(total)[members.owner]
        self._is_sparse = members.sums(self._sparse.reach[members.index]) <= _SPARSE_SHARE * variants.scorer.n * sizes
        spans = np.append(0, np.cumsum(sizes**2))
        grams, self._dense = np.empty(spans[-1]), dict[int, tuple[np.ndarray, bool]]()
        if len(sets := np.flatnonzero(self._is_sparse)):
            grams[runs_of(spans, sets)[1]] = self._from_carriers(sets, 0)[0]
        for number in np.flatnonzero(~self._is_sparse).tolist():
            gram, summary, exact = summarise_set(self._whitened(number))
            grams[spans[number] : spans[number + 1]], self._dense[number] = gram.ravel(), (summary, exact)
        self.by_size: list[SameSize] = []
        for size in np.unique(sizes).tolist():
            sets = np.flatnonzero(sizes == size)
            stack = grams[spans[sets, None] + np.arange(size * size)].reshape(-1, size, size)
            scale = np.maximum(np.diagonal(stack, axis1=1, axis2=2), 1e-30) ** -0.5
            stack *= scale[:, :, None] * scale[:, None, :]
            self.by_size.append(SameSize(sets, members.starts[sets, None] + np.arange(size), stack))

    def summaries(self, sets: np.ndarray, *, carefully: bool) -> np.ndarray:
        """Those of `bcmap.tails.permutation`. The cubed entries may be a quick sketch's unless `carefully`."""
        summaries, is_sparse = np.empty((len(sets), 8)), self._is_sparse[sets]
        if is_sparse.any():
            summaries[is_sparse] = self._from_carriers(sets[is_sparse], MANY_PROBES if carefully else PROBES)[1]
        for place in np.flatnonzero(~is_sparse).tolist():
            summaries[place], exact = self._dense[sets[place]]
            if carefully and not exact:
                summaries[place, CUBED_ENTRIES] = cubed_entries(self._whitened(sets[place]))
        return summaries

    def _from_carriers(self, sets: np.ndarray, probes: int) -> tuple[np.ndarray, np.ndarray]:
        starts, entries = runs_of(self._members.starts, sets)
        return self._sparse.summarise(starts, self._members.index[entries], self.weights[entries], probes)

    def _whitened(self, number: int) -> Whitened:
        entries = slice(*self._members.starts[number : number + 2])
        block, signs = self._variants.block(self._members.index[entries])
        return Whitener(self._variants.scorer, block).whitened(np.arange(len(signs)), self.weights[entries] * signs)
