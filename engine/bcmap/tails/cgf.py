"""The null distribution of scores, summarised once for every allele frequency.

A variant's scores are a sum over the clusters of `bcmap.tails.descent` that carry its minor allele, so each cluster is
a jump: its members' score weights added up, and their number. A few hundred cells of like jumps stand for all of them,
which makes the cost of a tail independent of the sample size.
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import bare_vector_kernel
from bcmap.kernels.small_matrices import symmetric_power

_POWERS = np.sinh(np.linspace(-3, 3, 25))
_LEAST_SPREAD = 1e-3  # Of its mean, so that it has a logarithm.

Uneven = dict[int, tuple[np.ndarray, np.ndarray]]
"""For some scores: the trait's own weights, and their variance as the covariates predict it."""


@dataclass(frozen=True)
class ScoreCgf:
    """Scores are scaled so that, given the allele count, their variance is f(1 - f).

    Attributes
    ----------
    points : (scores + 1, cells)
        The last row is the cluster's size.
    rates, within_cell
        How many clusters each point stands for, and their covariance about their points.
    cells : (clusters,)
        Each cluster's cell, or -1 if it has none of the scores' people.
    ratios : (heteroscedastic scores, steps), multipliers : (heteroscedastic scores, steps, cells)
        For an allele whose spread over the people multiplies a trait's own variance so: its part in each cell's rate.
    affected : (scores, cells)
        The share of clusters with someone of a binary trait's rarer class. It is 1 for other traits.
    """

    points: np.ndarray
    rates: np.ndarray
    within_cell: np.ndarray
    cells: np.ndarray
    ratios: np.ndarray
    multipliers: np.ndarray
    affected: np.ndarray

    @classmethod
    def of(
        cls,
        clusters: sparse.csr_array,
        rates: np.ndarray,
        weights: np.ndarray,
        members: np.ndarray,
        limit: int,
        heteroscedastic: Uneven | None = None,
        rarer: np.ndarray | None = None,
    ) -> "ScoreCgf":
        """At most `limit` cells for `weights` (samples, scores), which are 0 but for `members`.

        `rarer`, shaped as the weights, marks the people who count for `affected`.
        """
        columns, kept = np.column_stack([weights, members]), np.flatnonzero(clusters @ members)
        points, own_rates = clusters[kept] @ columns, rates[kept]
        second = (points.T * own_rates) @ points
        units = np.append(np.diag(given_count(second)) ** -0.5, 1)
        second *= np.outer(units, units)
        whitener = np.eye(len(second)) / np.sqrt(second[-1, -1])
        whitener[:-1, :-1] = symmetric_power(given_count(second), -0.5)
        points, cells = (whitener * units * np.sqrt(own_rates.sum())) @ points.T, np.full(len(rates), -1, np.int16)
        cells[kept] = labels = _cut_into_cells(points, own_rates, limit)
        del points
        cell_rates = np.bincount(labels, own_rates)
        means = sparse.csr_array((own_rates / cell_rates[labels], (labels, kept)), (len(cell_rates), len(cells)))
        centroids = means @ clusters @ columns * units
        within_cell = (second - (centroids.T * cell_rates) @ centroids) / own_rates.sum()
        people = cell_people(clusters, rates, cells, members)
        tables = _tilts(people, members > 0, heteroscedastic or {}, centroids[:, :-1] @ whitener[:-1, :-1])
        affected = [means @ (clusters @ one > 0) for one in (np.ones(weights.shape) if rarer is None else rarer).T]
        return cls(np.ascontiguousarray(centroids.T), cell_rates, within_cell, cells, *tables, np.array(affected))

    @property
    def correlation(self) -> np.ndarray:
        return given_count((self.points * self.rates) @ self.points.T + self.rates.sum() * self.within_cell)

    def tilted(self, ratio: np.ndarray) -> np.ndarray:
        """What each cell's rate is multiplied by, for `ratio` with the shape (variants, uneven scores)."""
        total = np.full((len(ratio), len(self.rates)), float(not len(self.ratios)))
        for values, steps, table in zip(ratio.T, self.ratios, self.multipliers, strict=True):
            _add_interpolated(total, np.interp(values, steps, np.arange(len(steps))), table)
        return total


@bare_vector_kernel
def _add_interpolated(total: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for v, place in enumerate(places):
        low = min(int(place), len(table) - 2) if place > 0 else 0
        row, below, above = total[v], table[low], table[low + 1]
        for j in range(len(row)):
            row[j] += below[j] + (place - low) * (above[j] - below[j])


def given_count(second: np.ndarray) -> np.ndarray:
    return second[:-1, :-1] - np.outer(second[-1, :-1], second[-1, :-1]) / second[-1, -1]


def cell_people(
    clusters: sparse.csr_array, rates: np.ndarray, cells: np.ndarray, members: np.ndarray
) -> sparse.csr_array:
    """The matrix that averages over the members of each cell's clusters."""
    kept = np.flatnonzero(cells >= 0)
    summing = sparse.csr_array((rates[kept], (cells[kept], kept)), (cells.max() + 1, len(cells)))
    people = summing @ clusters @ sparse.diags_array((members > 0).astype(float))
    return sparse.csr_array(sparse.diags_array(1 / people.sum(axis=1)) @ people)


def _tilts(
    people: sparse.csr_array, members: np.ndarray, heteroscedastic: Uneven, whitened: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's chance of the allele is a power of their spread, as far as that still moves the score's variance.

    A cell follows the uneven scores that its `whitened` point moves most.
    """
    parts, middle = whitened[:, list(heteroscedastic)].T ** 2 + 1e-30, len(_POWERS) // 2
    ratios = np.ones((len(heteroscedastic), len(_POWERS)))
    multipliers = np.ones((*ratios.shape, len(whitened)), np.float32)
    for row, (weights, spread) in enumerate(heteroscedastic.values()):
        logarithm = np.log(np.maximum(spread / spread[members].mean(), _LEAST_SPREAD))
        squares = weights**2 / (weights @ weights)
        for side in (-1, 1):
            for step in range(middle + side, middle + side * (middle + 1), side):
                chance = np.exp(_POWERS[step] * logarithm) * members
                chance /= chance[members].mean()
                ratios[row, step], multipliers[row, step] = chance @ squares, people @ chance
                if side * (ratios[row, step] - ratios[row, step - side]) <= 0:
                    ratios[row, step], multipliers[row, step] = ratios[row, step - side], multipliers[row, step - side]
        multipliers[row] *= parts[row] / parts.sum(axis=0)
    return ratios + 1e-9 * _POWERS, multipliers


def _cut_into_cells(points: np.ndarray, rates: np.ndarray, limit: int) -> np.ndarray:
    """The cell of each column of `points`, from cutting, again and again, the cell that loses most by being one point.

    Cells far from the origin count for more, because they decide the tail.
    """

    def cell(values: np.ndarray, index: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray, np.ndarray, int]:
        shares = rates[index]
        centroid = values @ shares / shares.sum()
        squares = (values - centroid[:, None]) ** 2 @ shares
        return -squares.sum() * (1 + centroid @ centroid), next(serial), centroid, values, index, squares.argmax()

    serial, labels = itertools.count(), np.empty(len(rates), np.int64)
    cells = [cell(points, np.arange(len(rates)))]
    while len(cells) < limit and cells[0][0] < -1e-9:
        _, _, centroid, values, index, axis = heapq.heappop(cells)
        below = values[axis] < centroid[axis]
        for side in (below, ~below):
            heapq.heappush(cells, cell(values.compress(side, axis=1), index[side]))
    for label, entry in enumerate(cells):
        labels[entry[4]] = label
    return labels
