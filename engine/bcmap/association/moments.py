"""From genotype rows to one system's scores and their covariance, whoever has a call."""

from collections import defaultdict
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from bcmap.association.missing_calls import MOST_MISSING, Called, Everyone, Removal
from bcmap.association.model import ScoreModel
from bcmap.association.variance import Moments, VarianceModel
from bcmap.kernels.carriers import CarrierFinder, Carriers
from bcmap.kernels.dosages import are_uncertain
from bcmap.kernels.projection import FINE, GenotypeSums, Projection, Rows, fewest_digits
from bcmap.tails.jumps import cell_people
from bcmap_storage.store.view import GenotypeView

_PATTERNS = 8  # Merged data repeat their patterns of missing calls, so the last few are kept.


class SharedParts:
    """What the systems share. `groups` (groups, samples) are the people who have one trait or another."""

    def __init__(self, model: ScoreModel, view: GenotypeView, groups: np.ndarray) -> None:
        self.model, self.view, self._groups, self.finder = model, view, groups, CarrierFinder(view)
        self.called = lru_cache(_PATTERNS)(self._called)

    @cached_property
    def fine_covariates(self) -> Projection:
        return Projection(self.view, list(self.model.covariate_basis.T))

    @cached_property
    def _cell_people(self) -> list[sparse.csr_array]:
        law, members = self.model.law, [np.ones(len(self.view.slots)), *self.model.observed.T]
        return [
            cell_people(law.clusters.matrix, law.rates, j.cells, m) for j, m in zip(law.jumps, members, strict=True)
        ]

    def _called(self, everyone: Everyone, missing: bytes) -> tuple[Called, list[np.ndarray]]:
        """With the call rates of the jumps' cells."""
        called = np.ones(len(self.view.slots), bool)
        called[np.frombuffer(missing, np.int32)] = False
        return Called(everyone, called, self._groups), [
            (cells @ called).astype(np.float32) for cells in self._cell_people
        ]


class SystemMoments:
    def __init__(self, shared: SharedParts, system: int) -> None:
        model, self._shared, self.everyone = shared.model, shared, Everyone(shared.model, system)
        (n, k), p, spreads = model.covariate_basis.shape, len(model.traits), model.law.spreads
        self._n, self._model, self._covariates = n, model, slice(2 * p, 2 * p + k)
        columns = [*self.everyone.joint.T, *self.everyone.own.T, *model.covariate_basis.T, *spreads]
        # Dosages' squares are taken with each person's own variance under Φ divided out.
        diagonal = self.everyone.diagonal / self.everyone.diagonal.mean() * model.residual_df / (n - 1 - k)
        digits, of_squares = (
            [FINE] * 2 * p + [fewest_digits(c) for c in columns[2 * p :]],
            spreads / np.maximum(diagonal, 0.01),
        )
        self._projection, self._n_columns = Projection(shared.view, columns, digits, list(of_squares)), len(columns)

    @cached_property
    def _removal(self) -> Removal:
        return Removal(self.everyone)

    def of(self, rows: Rows, sums: GenotypeSums) -> tuple[Moments, np.ndarray, np.ndarray]:
        """With the products and the squares that the covariates explain when missing calls take the mean."""
        products, mean, squares = self._projection(rows, sums), sums.mean, sums.centred_squares
        products, measured = products[:, : self._n_columns], products[:, self._n_columns :]
        if measured.size:  # Hard calls give the same results however they are stored.
            measured[~are_uncertain(rows, self._shared.view.slots)] = np.nan
        explained = np.vecdot(products[:, self._covariates], products[:, self._covariates])
        # Coarse covariate weights are ample until the residual is a small difference of large numbers.
        if len(close := np.flatnonzero(2 * explained > squares + 1e-9)):
            products[close, self._covariates] = fine = self._shared.fine_covariates(rows[close], sums.take(close))
            explained[close] = np.vecdot(fine, fine)
        moments = self.everyone.variance.moments(products, mean, squares, explained)
        self._measure(self.everyone.variance, moments, products, measured, 1.0, squares)
        if len(lacking := np.flatnonzero((sums.called[:, 0] < self._n) & (squares > 1e-9))):
            missing = self._shared.finder.missing(rows, sums, lacking)
            even = np.zeros(len(lacking), bool)
            if len(few := np.flatnonzero(sums.called[lacking, 0] >= (1 - MOST_MISSING) * self._n)):
                index = lacking[few]
                part, even[few] = self._evenly(missing, few, sums.take(index), products[index], measured[index])
                moments.place(index, part)
            for people, numbers in _patterns(missing, np.flatnonzero(~even)).items():
                index = lacking[numbers]
                moments.place(
                    index, self._unevenly(people, rows[index], sums.take(index), products[index], measured[index])
                )
        return moments, products, explained

    def _evenly(
        self, missing: Carriers, numbers: np.ndarray, sums: GenotypeSums, products: np.ndarray, measured: np.ndarray
    ) -> tuple[Moments, np.ndarray]:
        """With whether each variant's calls are missing evenly enough for this."""
        rate, squares, variance = sums.called[:, 0] / self._n, sums.centred_squares, self.everyone.variance
        products[:, self._covariates.start :] /= rate[:, None]  # As if everyone had a call.
        coefficients = products[:, self._covariates]
        removed = self._removal.of(missing, numbers, coefficients)
        moments = variance.moments(products, sums.mean, squares / rate, np.vecdot(coefficients, coefficients))
        moments.scores += removed.bias
        moments.left *= removed.left / removed.size[:, None]
        self._measure(variance, moments, products, measured, removed.spreads, squares / removed.size)
        return moments, removed.even

    def _unevenly(
        self, missing: bytes, rows: np.ndarray, sums: GenotypeSums, products: np.ndarray, measured: np.ndarray
    ) -> Moments:
        (called, call_rates), mean, squares = (
            self._shared.called(self.everyone, missing),
            sums.mean,
            sums.centred_squares,
        )
        if self._model.covariate_basis.shape[1]:
            products[:, self._covariates] = self._shared.fine_covariates(rows, sums)
        moments = called.moments(products, sums.total[:, 1:] - mean[:, None] * sums.called[:, 1:], mean, squares)
        moments.left *= called.left / called.size
        moments.call_rates.fill(call_rates)
        self._measure(called.variance, moments, products, measured, called.spreads, squares / called.size)
        return moments

    def _measure(
        self,
        variance: VarianceModel,
        moments: Moments,
        products: np.ndarray,
        measured: np.ndarray,
        spreads: np.ndarray | float,
        squares: np.ndarray,
    ) -> None:
        """For dosages, replace the uneven traits' ratios by those measured.

        `spreads` are the shares of them that the called have, and `squares` are as if everyone had a call.
        """
        if measured.size:
            uneven, residual = self._model.law.uneven, squares * moments.unexplained / self._model.residual_df
            factors = variance.dispersions(products, moments.ratio, measured / np.maximum(spreads, 1e-9), residual)
            moments.ratio[:, np.append(uneven, len(self._model.traits) + uneven)] *= np.tile(
                np.nan_to_num(factors, nan=1), 2
            )


def _patterns(missing: Carriers, numbers: np.ndarray) -> dict[bytes, list[int]]:
    """The people without a call, and the variants among `numbers` that lack just those."""
    groups = defaultdict(list)
    for number in numbers.tolist():
        groups[np.sort(missing.of_variant(number)[0]).tobytes()].append(number)
    return groups
