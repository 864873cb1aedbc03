"""From genotype rows to standardised scores and the statistic T of equation 3.12."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap.association.model import ScoreModel
from bcmap.association.moments import SharedParts, SystemMoments
from bcmap.association.ploidy import Ploidy
from bcmap.association.reading import GenotypeReader
from bcmap.errors import InputError
from bcmap.kernels.carriers import CarrierFinder
from bcmap.kernels.dosages import are_uncertain, sum_cubes
from bcmap.kernels.jit import kernel
from bcmap.kernels.projection import GenotypeSums, Rows, SampleGroups
from bcmap.kernels.small_matrices import solve_subset
from bcmap_storage.contigs import find_contig
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store

T = TypeVar("T")

MIN_UNEXPLAINED = 1e-4  # A variant with a smaller share of its variance left after the covariates is not tested.
_MIN_TRAIT_RATIO = 1e-6
_WELL_EXPLAINED = 0.2
_SOFT = 0.9  # Dosages with a lower dispersion are not like hard calls.
_LEAST_CORRELATION = 0.25  # A variant's correlation matrix is kept above this multiple of the model's.


@dataclass(frozen=True)
class Scores:
    """One row a variant. Scores count the effect allele; standardised ones are NaN for a trait that is not tested.

    Attributes
    ----------
    called, frequency, minor_count, spread
        Called samples, the effect allele's frequency among them, minor alleles, and the variance over all samples.
    dispersion
        The variance among called samples over Hardy-Weinberg's for their ploidy. For dosages it is MaCH's r².
    variance, unexplained
        σ²_g, the residual variance on the covariates, with missing calls as 0; and its share of the whole.
    joint, own : (variants, traits)
        The standardised scores, and those of each trait fitted alone. The joint ones give `statistic` under the
        model's correlation matrix.
    own_variance, own_information : (variants, traits)
        Of each trait's own score before it is standardised: its variance, and what a unit effect adds to it if the
        trait is quantitative. They differ where the carriers' traits vary more or less than others'.
    statistic, df
        T, and the number of traits tested.
    chi2, raw
        T and Hg for the asymptotic and JASPER tests, which take the genotype's variance as the same for everyone.
        They are the published ones under the published model, and otherwise those that agree with `statistic`.
    own_called, own_total, weighted_frequency : (variants, traits)
        Called samples and effect alleles among the people who have each trait, and `Moments.frequency`.
    ratio, call_rates
        As in `Moments`.
    skewness
        Of uncertain dosages, and 0 for others.
    """

    called: np.ndarray
    frequency: np.ndarray
    minor_count: np.ndarray
    spread: np.ndarray
    dispersion: np.ndarray
    variance: np.ndarray
    joint: np.ndarray
    own: np.ndarray
    own_variance: np.ndarray
    own_information: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    chi2: np.ndarray
    raw: np.ndarray
    unexplained: np.ndarray
    own_called: np.ndarray
    own_total: np.ndarray
    weighted_frequency: np.ndarray
    ratio: np.ndarray
    skewness: np.ndarray
    call_rates: np.ndarray

    def take(self, index: np.ndarray) -> "Scores":
        rows = np.flatnonzero(index) if index.dtype == bool else index
        return Scores(*(getattr(self, field.name).take(rows, axis=0) for field in fields(self)))

    @staticmethod
    def concatenate(parts: "list[Scores]") -> "Scores":
        return Scores(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Scores)))

    @property
    def minor_sign(self) -> np.ndarray:
        """1 where the effect allele is the minor one, else -1. At a tie the minor one is that with higher scores."""
        flipped = np.where(self.frequency == 0.5, np.nansum(self.joint, axis=1) < 0, self.frequency > 0.5)
        return np.where(flipped, -1.0, 1.0)


class Scorer:
    """A `ScoreModel` laid over a store. What it prepares is made on first use, once in each process."""

    def __init__(self, model: ScoreModel, store: Store, ploidy: Ploidy | None = None) -> None:
        self.model = model
        self.n, self.n_traits = model.observed.shape
        self.reader = GenotypeReader(store, _place_samples(model.samples, store), ploidy)
        self.view = self.reader.view
        self.system_of_contig = np.zeros(len(store.variants.contigs), np.int64)
        for name, system in zip(model.left_out, model.left_out_system, strict=True):
            if (contig := find_contig(name, store.variants.contigs)) is not None:
                self.system_of_contig[contig] = system
        patterns = {np.ones(self.n, bool).tobytes(): 0}
        self._group_of_trait = np.array([patterns.setdefault(c.tobytes(), len(patterns)) for c in model.observed.T])
        self._subsets = np.reshape([np.frombuffer(pattern, bool) for pattern in list(patterns)[1:]], (-1, self.n)) > 0
        diagonal = model.relatives.matrix.diagonal()
        self._own_df = model.residual_df * (diagonal @ model.observed) / diagonal.sum()
        self.groups = SampleGroups(self.view, list(self._subsets))
        # How much the calls vary, where diploid ones have 1.
        self.variability = 1.0 if ploidy is None else 1 + float(ploidy.haploid.mean())
        self._made: dict[Any, Any] = {}
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def bytes_needed(self) -> int:
        """For the model and for all that may be prepared from it."""
        model = self.model
        k, systems = model.covariate_basis.shape[1] + len(model.law.uneven), len(model.weights)
        per_slot = systems * (7 * (2 * self.n_traits + k) + 64) + 14 * k + 128
        per_sample = (
            (40 * systems + 128) * self.n_traits + (4 * systems + 24) * k + 12 * model.whitening.loadings.shape[1] + 250
        )
        return self.view.n_slots * per_slot + self.n * per_sample + model.whitening.root.entries.nbytes

    def once(self, key: object, make: Callable[[], T]) -> T:
        if key not in self._made:
            with self._lock:
                if key not in self._made:
                    self._made[key] = make()
        return self._made[key]

    @property
    def finder(self) -> CarrierFinder:
        return self._shared().finder

    def correlation(self, system: int) -> np.ndarray:
        return self._moments(system).everyone.correlation

    def _shared(self) -> SharedParts:
        return self.once("shared", lambda: SharedParts(self.model, self.view, self._subsets))

    def _moments(self, system: int) -> SystemMoments:
        return self.once(("moments", system), lambda: SystemMoments(self._shared(), system))

    def scores(self, rows: Rows, sums: GenotypeSums, system: int, min_count: float) -> Scores:
        """A trait is tested if its people have at least `min_count` minor alleles."""
        everyone, (moments, *imputed) = self._moments(system).everyone, self._moments(system).of(rows, sums)
        found = (
            moments.scores,
            moments.ratio * moments.left,
            moments.correlation,
            moments.unexplained,
            moments.own_explained,
        )
        groups = sums.called, sums.total, sums.squares, self.n, self.variability, self._group_of_trait
        model = self.model.residual_df, self._own_df, everyone.variances, everyone.correlation, self.model.published
        standardised = _standardise(*found, *imputed, *groups, *model, float(min_count))
        own = [values[:, self._group_of_trait] for values in (sums.called, sums.total)]
        tails = moments.ratio, self._skewness(rows, sums), moments.call_rates
        return Scores(*[*standardised, moments.unexplained, *own, moments.frequency, *tails])

    def _skewness(self, rows: Rows, sums: GenotypeSums) -> np.ndarray:
        skewness = np.zeros(len(sums.total))
        if isinstance(rows, np.ndarray) and rows.dtype == np.uint16:
            mean, squares = sums.mean, sums.centred_squares
            low = (squares > 0) & (squares < _SOFT * sums.total[:, 0] * (1 - mean / 2))
            soft = np.flatnonzero(low & are_uncertain(rows, self.view.slots))
            cubes = sum_cubes(rows, soft, mean, self.groups.masks[0])
            skewness[soft] = cubes / squares[soft] ** 1.5 * np.sqrt(sums.called[soft, 0])
        return skewness


def _place_samples(samples: Samples, store: Store) -> np.ndarray:
    """Where each of a model's samples is in the store."""
    stored = store.samples()
    present, wanted = pa.array(stored.id), pa.array(samples.id)
    if len(present.unique()) < len(present) or len(wanted.unique()) < len(wanted):
        present, wanted = (pa.array(part.family_id + " " + part.id) for part in (stored, samples))
    index = pc.index_in(wanted, present).fill_null(-1).to_numpy().astype(np.int64)
    if (index < 0).any():
        raise InputError(
            f"{store.root}: {np.count_nonzero(index < 0):,} samples of the null model have no genotypes here, such as "
            f"{wanted[index.argmin()].as_py()!r}. Fit the model again with --keep on the samples that both have."
        )
    return index


@kernel
def _standardise(
    scores: np.ndarray,
    ratio: np.ndarray,
    correlations: np.ndarray,
    unexplained: np.ndarray,
    own_explained: np.ndarray,
    products: np.ndarray,
    explained: np.ndarray,
    called: np.ndarray,
    total: np.ndarray,
    squares: np.ndarray,
    n: int,
    variability: float,
    group_of_trait: np.ndarray,
    residual_df: float,
    own_df: np.ndarray,
    score_variances: np.ndarray,
    correlation: np.ndarray,
    published: bool,
    min_count: float,
) -> tuple[np.ndarray, ...]:
    """The first fields of `Scores`. `products` and `explained` have missing calls at the mean."""
    m, p = len(scores), len(group_of_trait)
    frequency, minor, spread, dispersion, variance = np.empty(m), np.empty(m), np.zeros(m), np.zeros(m), np.zeros(m)
    joint, own = np.full((m, p), np.nan), np.full((m, p), np.nan)
    own_variance, information = np.full((m, p), np.nan), np.full((m, p), np.nan)
    statistic, chi2, df, raw = np.full(m, np.nan), np.full(m, np.nan), np.zeros(m, np.int64), np.zeros((m, p))
    tested, factor, trial, solution, plain = (
        np.empty(p, np.bool_),
        np.empty((p, p)),
        np.empty((p, p)),
        np.empty(p),
        np.empty(p),
    )
    for v in range(m):
        mean = total[v, 0] / called[v, 0]
        frequency[v], minor[v] = mean / 2, min(total[v, 0], 2 * called[v, 0] - total[v, 0])
        overall = squares[v, 0] - total[v, 0] * mean
        if not overall > 1e-12 * squares[v, 0]:
            continue
        spread[v], dispersion[v] = overall / n, overall / called[v, 0] / (mean * (1 - mean / 2) * variability)
        if unexplained[v] < MIN_UNEXPLAINED:
            continue
        variance[v], imputed = overall * unexplained[v] / residual_df, (overall - explained[v]) / residual_df
        for a in range(p):
            g = group_of_trait[a]
            own_minor = min(total[v, g], 2 * called[v, g] - total[v, g])
            varies = squares[v, g] * called[v, g] > total[v, g] ** 2 * (1 + 1e-12)
            tested[a] = own_minor >= min_count and varies and min(ratio[v, a], ratio[v, p + a]) > _MIN_TRAIT_RATIO
            if tested[a]:
                df[v] += 1
                own_variance[v, a] = variance[v] * ratio[v, p + a] * score_variances[p + a]
                within = squares[v, g] - total[v, g] ** 2 / called[v, g]
                left = within * unexplained[v]
                if own_explained[v, a] >= 0:  # A small difference would be mostly noise.
                    trust = min(unexplained[v] / _WELL_EXPLAINED, 1.0)
                    left += trust * (max(within - own_explained[v, a] * overall, left / 4) - left)
                information[v, a] = left / own_df[a] * score_variances[p + a]
                joint[v, a] = scores[v, a] / math.sqrt(variance[v] * ratio[v, a] * score_variances[a])
                own[v, a] = scores[v, p + a] / math.sqrt(own_variance[v, a])
        if not df[v]:
            continue
        statistic[v] = chi2[v] = even = solve_subset(correlation, joint[v], tested, factor, solution)
        if _keep_definite(correlations[v], correlation, tested, trial, factor, solution):
            statistic[v] = chi2[v] = solve_subset(correlations[v], joint[v], tested, factor, solution)
        for a in range(p):
            joint[v, a] *= math.sqrt(statistic[v] / even) if even > 0 else 1.0
            plain[a] = products[v, a] / math.sqrt(imputed * score_variances[a])
            if published or tested[a]:
                raw[v, a] = products[v, a] if published else joint[v, a] * math.sqrt(imputed * score_variances[a])
        if published:
            chi2[v] = solve_subset(correlation, plain, tested, factor, solution)
    counts = called[:, 0].copy(), frequency, minor, spread, dispersion, variance
    return *counts, joint, own, own_variance, information, statistic, df, chi2, raw


@kernel
def _keep_definite(
    own: np.ndarray, model: np.ndarray, tested: np.ndarray, trial: np.ndarray, factor: np.ndarray, solution: np.ndarray
) -> bool:
    """Move a variant's `own` correlations toward the model's until they are safe. False if they are the model's."""
    for _ in range(30):
        differs, least = False, 1.0
        for a in range(len(model)):
            for b in range(len(model)):
                trial[a, b] = own[a, b] - _LEAST_CORRELATION * model[a, b]
                differs |= a != b and own[a, b] != model[a, b]
        if not differs:
            break
        solve_subset(trial, solution, tested, factor, solution)
        for a in range(len(model)):
            least = min(least, factor[a, a])
        if least > 1e-6:
            return True
        for a in range(len(model)):
            for b in range(len(model)):
                own[a, b] = (own[a, b] + model[a, b]) / 2
    return False
