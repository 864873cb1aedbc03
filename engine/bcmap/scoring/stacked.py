"""Many traits' products with hard calls from about one column each, where each trait's own would take a dozen.

A trait needs a variant's products with its weights, and with the covariates among its own people. The first are
measured, as is the one combination of the others by which a few vast weights count. The rest only size the variance,
and where the trait's people are like everyone they follow closely from the products among everyone, which all traits
share: the variant is replaced by its projection on the measured columns.
Variants that are near significance, lack calls, differ much between ancestries or are so rare that their score is
conditional still get each trait's own products.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bcmap.kernels.blocks import Block
from bcmap.kernels.projection import COARSE, FINE, Projection, fewest_digits
from bcmap.kernels.small_matrices import row_products
from bcmap.scoring.moments import GroupMoments
from bcmap.scoring.scorer import Scorer
from bcmap_storage.store.view import GenotypeView

_LEAST_PEOPLE = 20_000  # The error in a variance falls with the root of their number.
_UNLIKE = 0.15  # How far the variance of any combination of covariates among them may be from that among everyone.
_EXPLAINED = 5e-7  # For each person: the share of a variant's variance that the covariates may explain.
_OWN_FROM = 6  # In z².
_OUTLIER = 12  # Weights with a larger one, in standard deviations, take a third digit.
_LEAST_COMPLETE = 0.3  # The share of a block's variants that must have every call.


@dataclass(frozen=True)
class _Columns:
    """What is `measured` for a trait, over everyone. `to_own` maps the shared products and those to its own."""

    measured: list[np.ndarray]
    digits: list[int]
    to_own: np.ndarray
    variance: float
    least_squares: float

    @classmethod
    def of(cls, scorer: Scorer, loco_group: int, members: np.ndarray, basis: np.ndarray) -> "_Columns | None":
        model, weights, among = scorer.model, scorer.model.weights[loco_group], basis[members]
        spread = np.linalg.eigvalsh(np.atleast_2d(np.cov(among.T))) * len(basis) if basis.size else np.ones(1)
        if scorer.n < _LEAST_PEOPLE or np.abs(spread - 1).max() > _UNLIKE:
            return None
        profiles, variance = model.distribution.profiles, scorer.moments(loco_group).everyone.variance
        own = np.hstack([weights.joint, weights.marginal, model.covariate_basis, profiles.T])
        measured = np.hstack([weights.marginal, profiles.T])
        if (outlying := variance.outlying(0)).any() and scorer.n < len(basis):
            measured = np.column_stack([measured, own[:, 2:] @ outlying])
        own, measured = own - own.mean(axis=0), measured - measured.mean(axis=0)
        measured /= np.maximum(np.linalg.norm(measured, axis=0), 1e-300)
        columns = np.hstack([among, measured])
        gram, k = columns.T @ columns, basis.shape[1]
        gram[:k, :k] = np.eye(k)
        spread_out = np.zeros((measured.shape[1], len(basis)))
        spread_out[:, members] = measured.T
        digits = [COARSE if np.abs(measured[:, 0]).max() * scorer.n**0.5 < _OUTLIER else FINE]
        digits += [COARSE] * (measured.shape[1] - 1)
        to_own = np.linalg.lstsq(gram, columns.T @ own, rcond=1e-9)[0]
        unit = float(weights.marginal_variance[0]) / model.residual_df
        return cls(list(spread_out), digits, to_own, unit, variance.whole_from(0))


_COLUMNS: WeakKeyDictionary[GroupMoments, _Columns | None] = WeakKeyDictionary()


class StackedProducts:
    """For traits with these `members` among the people of `view`, whose covariates have the orthonormal `basis`."""

    def __init__(self, view: GenotypeView, basis: np.ndarray, traits: list[tuple[Scorer, int, np.ndarray]]) -> None:
        """Each of `traits` is its scorer, its LOCO group and its members."""
        self._columns, self._k = list[_Columns | None](), basis.shape[1]
        for scorer, loco_group, members in traits:
            if (moments := scorer.moments(loco_group)) not in _COLUMNS:
                _COLUMNS[moments] = _Columns.of(scorer, loco_group, members, basis)
            self._columns.append(_COLUMNS[moments])
        stacked = [one for one in self._columns if one]
        columns, digits = list(basis.T), [fewest_digits(column) for column in basis.T]
        self._starts = self._k + np.cumsum([0, *(len(one.measured) if one else 0 for one in self._columns)])
        for one in stacked:
            columns, digits = columns + one.measured, digits + one.digits
        self._projection = Projection(view, columns, digits) if stacked else None

    def of(self, block: Block) -> np.ndarray | None:
        """NaN for the variants that need each trait's own, or None if it would save nothing."""
        complete = block.sums.called[:, 0] == block.groups.sizes[0]
        if self._projection is None or complete.mean() < _LEAST_COMPLETE:
            return None
        products, most = (
            block.products(self._projection),
            _EXPLAINED * block.groups.sizes[0] * block.sums.centred_squares,
        )
        products[~complete | (np.vecdot(products[:, : self._k], products[:, : self._k]) > most)] = np.nan
        return products

    def of_trait(self, products: np.ndarray | None, trait: int, own: Block) -> np.ndarray | None:
        """What `GroupMoments.of` takes as known."""
        if products is None or (columns := self._columns[trait]) is None:
            return None
        measured = products[:, self._starts[trait] : self._starts[trait + 1]]
        known = row_products(np.hstack([products[:, : self._k], measured]), columns.to_own)
        squares = own.sums.centred_squares
        known[(known[:, 0] ** 2 > _OWN_FROM * columns.variance * squares) | (squares < columns.least_squares)] = np.nan
        return known
