"""From a block of genotypes to one LOCO group's scores and their covariance, whoever has a call."""

from collections import defaultdict
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from bcmap.kernels.blocks import Block
from bcmap.kernels.carriers import Carriers
from bcmap.kernels.projection import FINE, Projection, fewest_digits
from bcmap.scoring.missing_calls import MOST_MISSING, AllSamples, CalledSamples, Removal
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.variance import Moments, VarianceModel
from bcmap.tails.cgf import cell_people
from bcmap_storage.genotypes.calls import MISSING_CALL
from bcmap_storage.store.view import GenotypeView

_PATTERNS = 8  # Merged data repeat their patterns of missing calls, so the last few are kept.


class SharedParts:
    """What the LOCO groups share. `subsets` (subsets, samples) are the people who have one trait or another."""

    def __init__(self, model: ScoreModel, view: GenotypeView, subsets: np.ndarray) -> None:
        self.model, self.view, self._subsets, self.called = model, view, subsets, lru_cache(_PATTERNS)(self._called)

    @cached_property
    def fine_covariates(self) -> Projection:
        return Projection(self.view, list(self.model.covariate_basis.T))

    @cached_property
    def _cell_people(self) -> list[sparse.csr_array]:
        null, members = self.model.distribution, [np.ones(len(self.view.slots)), *self.model.observed.T]
        each = zip(null.cgfs, members, strict=True)
        return [cell_people(null.clusters.matrix, null.rates, cgf.cells, some) for cgf, some in each]

    def _called(self, everyone: AllSamples, missing: bytes) -> tuple[CalledSamples, list[np.ndarray]]:
        """With the call rates of the cells of each of `NullDistribution.cgfs`."""
        called = np.ones(len(self.view.slots), bool)
        called[np.frombuffer(missing, np.int32)] = False
        call_rates = [(cells @ called).astype(np.float32) for cells in self._cell_people]
        return CalledSamples(everyone, called, self._subsets), call_rates


class GroupMoments:
    def __init__(self, shared: SharedParts, loco_group: int) -> None:
        model, self._shared, self.everyone = shared.model, shared, AllSamples(shared.model, loco_group)
        (n, k), p, profiles = model.covariate_basis.shape, len(model.traits), model.distribution.profiles
        self._n, self._model, self._covariates = n, model, slice(2 * p, 2 * p + k)
        columns = [*self.everyone.joint.T, *self.everyone.marginal.T, *model.covariate_basis.T, *profiles]
        digits = [FINE] * 2 * p + [fewest_digits(column) for column in columns[2 * p :]]
        of_squares = list(profiles / np.maximum(model.diagonal, 0.01))  # For dosages.
        self._projection, self._n_columns = Projection(shared.view, columns, digits, of_squares), len(columns)

    @cached_property
    def _removal(self) -> Removal:
        return Removal(self.everyone)

    def of(self, block: Block, known: np.ndarray | None = None) -> tuple[Moments, np.ndarray, np.ndarray, np.ndarray]:
        """With `Scores.call_rates`, and with missing calls at the mean, the products and the explained squares.

        The rows of `known` that are not NaN stand for the products.
        """
        products, sums = block.products(self._projection) if known is None else known, block.sums
        if known is not None and len(unknown := np.flatnonzero(np.isnan(known[:, 0]))):
            products[unknown] = block.take(unknown).products(self._projection)
        call_rates = np.empty(len(products), object)
        if products.shape[1] > self._n_columns:  # Hard calls give the same results however they are stored.
            products[~block.uncertain, self._n_columns :] = np.nan
        explained, squares = (
            np.vecdot(products[:, self._covariates], products[:, self._covariates]),
            sums.centred_squares,
        )
        # Coarse covariate weights are ample until the residual is a small difference of large numbers.
        if len(close := np.flatnonzero(2 * explained > squares + 1e-9)):
            products[close, self._covariates] = fine = block.take(close).products(self._shared.fine_covariates)
            explained[close] = np.vecdot(fine, fine)
        moments = self.everyone.variance.moments(self._plain(products), sums.mean, squares, explained)
        self._measure(self.everyone.variance, moments, products, 1.0, squares)
        if len(lacking := np.flatnonzero((sums.called[:, 0] < self._n) & (squares > 1e-9))):
            missing, even = block.carriers(lacking, np.full(len(lacking), MISSING_CALL)), np.zeros(len(lacking), bool)
            if len(few := np.flatnonzero(sums.called[lacking, 0] >= (1 - MOST_MISSING) * self._n)):
                part, even[few] = self._evenly(missing, few, block, lacking[few], products[lacking[few]])
                moments.place(lacking[few], part)
            patterns = defaultdict(list)
            for number in np.flatnonzero(~even).tolist():
                patterns[np.sort(missing.of_variant(number)[0]).tobytes()].append(lacking[number])
            for people, index in patterns.items():
                called, rates = self._shared.called(self.everyone, people)
                moments.place(np.array(index), self._among(called, block.take(np.array(index)), products[index]))
                for variant in index:
                    call_rates[variant] = rates
        return moments, call_rates, products, explained

    def _plain(self, products: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(products[:, : self._n_columns])

    def _evenly(
        self, missing: Carriers, numbers: np.ndarray, block: Block, index: np.ndarray, products: np.ndarray
    ) -> tuple[Moments, np.ndarray]:
        """For the variants `index`, the `numbers` of `missing`. With whether each lacks calls evenly enough."""
        sums, variance = block.sums.take(index), self.everyone.variance
        rate, squares, coefficients = sums.called[:, 0] / self._n, sums.centred_squares, products[:, self._covariates]
        products[:, self._covariates.start : self._n_columns] /= rate[:, None]  # As if everyone had a call.
        removed = self._removal.of(missing, numbers, coefficients, squares)
        explained = np.vecdot(coefficients, coefficients)
        moments = variance.moments(self._plain(products), sums.mean, squares / rate, explained)
        moments.scores[:] += removed.bias
        moments.left[:] *= removed.left / removed.size[:, None]
        self._measure(variance, moments, products, removed.profiles, squares / removed.size)
        return moments, removed.even

    def _among(self, called: CalledSamples, block: Block, products: np.ndarray) -> Moments:
        sums, squares = block.sums, block.sums.centred_squares
        if self._model.covariate_basis.shape[1]:
            products[:, self._covariates] = block.products(self._shared.fine_covariates)
        of_subsets = sums.total[:, 1:] - sums.mean[:, None] * sums.called[:, 1:]
        moments = called.moments(self._plain(products), of_subsets, sums.mean, squares)
        moments.left[:] *= called.left / called.size
        self._measure(called.variance, moments, products, called.variance.profile_totals, squares / called.size)
        return moments

    def _measure(
        self,
        variance: VarianceModel,
        moments: Moments,
        products: np.ndarray,
        shares: np.ndarray | float,
        squares: np.ndarray,
    ) -> None:
        """`shares` are those of the profiles that the called have, and `squares` are as if everyone had a call."""
        if (measured := products[:, self._n_columns :]).size:
            residual = squares * moments.unexplained / self._model.residual_df
            variance.measure(moments, self._plain(products), measured / np.maximum(shares, 1e-9), residual)
