"""What `summaries` gives, for sets of rare variants, at a cost that follows their carriers.

A variant's whitened genotypes are z = s - Bc. Here s = Φ^(-1/2) g is 0 outside its carriers' families, B is the
whitening's basis and c are a few coefficients. Z'Z is exact. In the other summaries the people outside those families,
whose rows of Z are of the order of the allele frequency, count as being alike.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcmap.association.sets.summaries import probe_signs
from bcmap.association.sets.variants import SetVariants
from bcmap.kernels.jit import kernel, vector_kernel
from bcmap.scoring.model import Whitening


class _Families(NamedTuple):
    """For each sample: the `first` place of its block in the root's order, its `size`, and where its row starts."""

    first: np.ndarray
    size: np.ndarray
    row: np.ndarray
    entries: np.ndarray
    basis: np.ndarray
    basis_gram: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, whitening: Whitening) -> "_Families":
        root, place = whitening.root, np.argsort(whitening.root.order)
        block = np.searchsorted(root.starts, place, "right") - 1
        first, size, basis = root.starts[block], np.diff(root.starts)[block], np.array(whitening.basis, order="C")
        gram, loadings = np.einsum("ik,il->kl", basis, basis, dtype=float), np.array(whitening.loadings, order="C")
        return cls(first, size, root.offsets[block] + (place - first) * size, root.entries, basis, gram, loadings)


class SparseWhitener:
    """`reach` is at most how many people each variant's s is not 0 for, or infinite if that is most of them."""

    def __init__(self, variants: SetVariants) -> None:
        scorer, self._listed, scores = variants.scorer, variants.listed, variants.scores
        self._families = scorer.once("families", lambda: _Families.of(scorer.model.whitening))
        reach = np.diff(np.append(0, np.cumsum(self._families.size[self._listed.people]))[self._listed.starts])
        self.reach, self._mean = np.where(variants.place < 0, reach, np.inf), scores.mac / scores.called
        self.reach[self.reach > scorer.n / 2] = np.inf
        self._listed = self._listed.where(np.repeat(np.isfinite(self.reach), self._listed.lengths))

    @cached_property
    def _columns(self) -> tuple[np.ndarray, ...]:
        listed, size = self._listed, int(self.reach[np.isfinite(self.reach)].sum())
        return _whiten(listed.starts, listed.people, listed.dosages, self._mean, size, self._families)

    def summarise(
        self, starts: np.ndarray, index: np.ndarray, weights: np.ndarray, probes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the sets whose members run from each of `starts` to the next: their Z'Z end to end, and the summaries.

        The sum of the cubed entries is sketched with so many `probes`. With none, there are no summaries.
        """
        signs = probe_signs(1 << int(np.diff(starts).max()).bit_length(), probes)
        return _summarise(starts, index, weights, self._columns, self._families, signs)


@vector_kernel
def _whiten(
    starts: np.ndarray, people: np.ndarray, dosages: np.ndarray, mean: np.ndarray, size: int, families: _Families
) -> tuple[np.ndarray, ...]:
    """For each variant, with missing calls at its `mean`: the starts, places and values of s; c; and B's."""
    first, sizes, row, entries, basis, _, loadings = families
    spans, places, values, end = np.zeros(len(starts), np.int64), np.empty(size, np.int32), np.zeros(size), 0
    coefficients, products = np.zeros((len(mean), basis.shape[1])), np.zeros((len(mean), basis.shape[1]))
    found = np.full(len(first), -1, np.int64)
    for v in range(len(mean)):
        for entry in range(starts[v], starts[v + 1]):
            i, dosage = people[entry], mean[v] if np.isnan(dosages[entry]) else dosages[entry]
            if found[first[i]] < spans[v]:
                found[first[i]], end = end, end + sizes[i]
            for j in range(sizes[i]):
                places[found[first[i]] + j] = first[i] + j
                values[found[first[i]] + j] += dosage * entries[row[i] + j]
            for k in range(basis.shape[1]):
                coefficients[v, k] += dosage * loadings[i, k]
        spans[v + 1] = end
        for entry in range(spans[v], end):
            for k in range(basis.shape[1]):
                products[v, k] += values[entry] * basis[places[entry], k]
    return spans, places, values, coefficients, products


@kernel
def _summarise(
    starts: np.ndarray, index: np.ndarray, weights: np.ndarray, columns: tuple, families: _Families, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = 0
    for number in range(len(starts) - 1):
        size += (starts[number + 1] - starts[number]) ** 2
    grams, summaries, end = np.zeros(size), np.zeros((len(starts) - 1, 8)), 0
    local, k = np.full(len(families.first), -1, np.int32), families.basis.shape[1]
    for number in range(len(summaries)):
        own, scale = index[starts[number] : starts[number + 1]], weights[starts[number] : starts[number + 1]]
        m = len(own)
        coefficients, products = np.empty((m, k)), np.empty((m, k))
        for a in range(m):
            for j in range(k):
                coefficients[a, j], products[a, j] = columns[3][own[a], j] * scale[a], columns[4][own[a], j] * scale[a]
        rows, gram, end = _by_person(own, scale, columns, local), grams[end : end + m * m].reshape(m, m), end + m * m
        _add_gram(rows, coefficients, products, families.basis_gram, gram)
        if signs.shape[1]:
            diagonal = _add_moments(rows, coefficients, families.basis, gram, summaries[number])
            summaries[number, 5] = _sketch(rows, coefficients, families.basis, diagonal, signs)
    return grams, summaries


@kernel
def _by_person(own: np.ndarray, scale: np.ndarray, columns: tuple, local: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows of S that are not 0: their people, starts, members and values. `local` is -1, and is left so."""
    spans, places, values, size, count = columns[0], columns[1], columns[2], 0, 0
    for v in own:
        size += spans[v + 1] - spans[v]
    people, starts = np.empty(size, np.int32), np.zeros(size + 2, np.int64)
    members, entries = np.empty(size, np.uint32), np.empty(size)
    for v in own:
        for entry in range(spans[v], spans[v + 1]):
            if local[places[entry]] < 0:
                local[places[entry]], people[count], count = count, places[entry], count + 1
            starts[local[places[entry]] + 2] += 1
    for i in range(count):
        starts[i + 2] += starts[i + 1]
    for a, v in enumerate(own):
        for entry in range(spans[v], spans[v + 1]):
            i = local[places[entry]] + 1
            members[starts[i]], entries[starts[i]] = a, values[entry] * scale[a]
            starts[i] += 1
    for i in range(count):
        local[people[i]] = -1
    return people[:count], starts, members, entries


@vector_kernel
def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.zeros((len(left), right.shape[1]))
    for a in range(len(left)):
        for j in range(len(right)):
            for b in range(right.shape[1]):
                out[a, b] += left[a, j] * right[j, b]
    return out


@kernel
def _transposed(matrix: np.ndarray) -> np.ndarray:
    out = np.empty((matrix.shape[1], len(matrix)))
    for a in range(len(out)):
        for b in range(len(matrix)):
            out[a, b] = matrix[b, a]
    return out


@vector_kernel
def _add_gram(
    rows: tuple, coefficients: np.ndarray, products: np.ndarray, basis_gram: np.ndarray, gram: np.ndarray
) -> None:
    people, starts, members, entries = rows
    for i in range(len(people)):
        for one in range(starts[i], starts[i + 1]):
            for other in range(starts[i], starts[i + 1]):
                gram[members[one], members[other]] += entries[one] * entries[other]
    half = _times(coefficients, basis_gram)
    for a in range(len(half)):
        for j in range(half.shape[1]):
            half[a, j] = half[a, j] / 2 - products[a, j]
    cross = _times(half, _transposed(coefficients))
    for a in range(len(gram)):
        for b in range(len(gram)):
            gram[a, b] += cross[a, b] + cross[b, a]


@vector_kernel
def _add_moments(
    rows: tuple, coefficients: np.ndarray, basis: np.ndarray, gram: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """All the summaries but the cubed entries. Returns the diagonal of ZZ' for the people of `rows`."""
    (people, starts, members, entries), (m, k), transposed = rows, coefficients.shape, _transposed(coefficients)
    pulled = _times(gram, coefficients)
    plain, weighted, b = _times(transposed, coefficients), _times(transposed, pulled), np.empty(k)
    sums, basis_sums, squared = np.zeros((2, m)), np.zeros((2, k)), np.dot(gram, gram)
    diagonal, lengths, forms = np.empty(len(people)), 0.0, 0.0
    for i in range(len(people)):
        length = form = 0.0  # z'z and z'(Z'Z)z.
        for j in range(k):
            b[j] = basis[people[i], j]
        for j in range(k):
            for h in range(k):
                length, form = length + b[j] * b[h] * plain[j, h], form + b[j] * b[h] * weighted[j, h]
        for one in range(starts[i], starts[i + 1]):
            a, value = members[one], entries[one]
            length += value * value
            for j in range(k):
                length, form = length - 2 * value * b[j] * coefficients[a, j], form - 2 * value * b[j] * pulled[a, j]
            for other in range(starts[i], starts[i + 1]):
                form += value * entries[other] * gram[a, members[other]]
        for one in range(starts[i], starts[i + 1]):
            sums[0, members[one]] += entries[one]
            sums[1, members[one]] += entries[one] * length
        for j in range(k):
            basis_sums[0, j] += b[j]
            basis_sums[1, j] += b[j] * length
        diagonal[i], lengths, forms = length, lengths + length, forms + form
        out[3], out[4], out[6] = out[3] + length**2, out[4] + length**3, out[6] + length * form
    for a in range(m):
        out[0] += gram[a, a]
        for c in range(m):
            out[1], out[2] = out[1] + gram[a, c] ** 2, out[2] + gram[a, c] * squared[a, c]
    others = max(len(basis) - len(people), 1)
    length, fitted = (out[0] - lengths) / others, _times(basis_sums, transposed)
    out[3], out[4] = out[3] + others * length**2, out[4] + others * length**3
    out[6] += length * (out[1] - forms)
    for a in range(m):
        out[7] += (sums[1, a] - fitted[1, a] - length * (sums[0, a] - fitted[0, a])) ** 2
    return diagonal


@vector_kernel
def _sketch(rows: tuple, coefficients: np.ndarray, basis: np.ndarray, diagonal: np.ndarray, signs: np.ndarray) -> float:
    """The sum of the cubed entries, as `summaries` sketches it."""
    (people, starts, members, entries), (m, k), probes = rows, coefficients.shape, signs.shape[1] // 2
    fitted, probed = np.zeros((k, 2 * probes), np.float32), np.empty(2 * probes, np.float32)
    products = np.empty(probes, np.float32)
    images, basis_images, total = np.zeros((m, probes)), np.zeros((k, probes)), 0.0
    for a in range(m):
        for j in range(k):
            for q in range(2 * probes):
                fitted[j, q] += np.float32(coefficients[a, j]) * signs[a, q]
    for i in range(len(people)):
        b, squares = basis[people[i]], np.float32(0)
        for q in range(2 * probes):
            probed[q] = 0
        for j in range(k):
            for q in range(2 * probes):
                probed[q] -= b[j] * fitted[j, q]
        for one in range(starts[i], starts[i + 1]):
            a, value = members[one], np.float32(entries[one])
            for q in range(2 * probes):
                probed[q] += value * signs[a, q]
        for q in range(probes):
            products[q] = probed[q] * probed[np.uint64(probes + q)]
            squares += products[q] * products[q]
        for one in range(starts[i], starts[i + 1]):
            for q in range(probes):
                images[members[one], q] += entries[one] * products[q]
        for j in range(k):
            for q in range(probes):
                basis_images[j, q] += b[j] * products[q]
        total += diagonal[i] * (probes * diagonal[i] ** 2 - squares)
    fitted_images = _times(coefficients, basis_images)
    for a in range(m):
        for q in range(probes):
            total += (images[a, q] - fitted_images[a, q]) ** 2
    return total / probes
