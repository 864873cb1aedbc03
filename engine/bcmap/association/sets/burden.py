"""The burden test: each person's weighted sum of minor alleles, put through the tests of a single variant.

Its score is the sum of its members' scores, so each keeps its own missing calls and variance. Its tail is that of a
variant whose alleles have two weights. One would not do: a haplotype with several of the alleles, in one person with an
extreme trait, would then seem as unlikely as several such people.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bcmap.association.base import Column
from bcmap.association.joint import JointTest
from bcmap.association.marginal import MarginalTests
from bcmap.association.sets.base import SetBatch, SetTest, p_value_columns
from bcmap.association.sets.members import collapsed
from bcmap.association.spa import list_few_carriers
from bcmap.association.variants import Results
from bcmap.kernels.carriers import Carriers
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores

_CANCELLED = 1e-6  # Of the members' own variances. A sum that varies less, as under --condition, is not tested.
_WIDEST = 30  # The ratio of the two weights.


class BurdenTest(SetTest):
    columns = (
        Column("carriers", "int32", title="Carriers"),
        Column("case_carriers", prefix="case_carriers"),
        Column("control_carriers", prefix="control_carriers"),
        Column("n_trait", "int32", "n", shown=False),
        Column("beta", prefix="beta"),
        Column("standard_error", prefix="standard_error"),
        *p_value_columns("burden", "Burden"),
    )

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        (alleles, scores, *found), scorer = _test(batch), batch.variants.scorer
        if scorer.view.encoding == "dosage":
            alleles = _sums(batch, np.ones(len(batch.members.index))) >= 0.5
        carrying = sparse.csr_array((np.ones(alleles.nnz), alleles.indices, alleles.indptr), alleles.shape)
        cases, controls = np.hsplit(carrying @ scorer.once("status", lambda: _status(scorer)), 2)
        return [np.diff(carrying.indptr), cases, controls, np.rint(scores.trait_called), *found]


class GradedBurdenTest(SetTest):
    """Each weight is multiplied by the variant's grade, so that the narrowest mask's variants count most."""

    columns = p_value_columns("graded", "Graded burden")

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        found, (variants, members) = [earlier[c.name].copy() for c in BurdenTest.columns[-2:]], batch.uncollapsed
        sets = np.flatnonzero(members.sums(members.grades != members.grades[members.starts[members.owner]]))
        if len(sets):
            members = members.take(sets)
            members = replace(members, weights=members.weights * members.grades)
            variants, members = collapsed(variants, members, batch.settings.collapse_mac, by_grade=True)
            if len(kept := np.flatnonzero(members.sizes)):
                graded = replace(batch, variants=variants, members=members.take(kept))
                found[0][sets[kept]], found[1][sets[kept]] = _test(graded)[-2:]
        return found


def _test(batch: SetBatch) -> tuple[sparse.csr_array, Scores, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The burdens (sets, samples) and their scores; effects and standard errors; joint and single traits' -log10 p."""
    variants, members, scorer = batch.variants, batch.members, batch.variants.scorer
    # In this unit the burden's effect is that of an allele, if all have the same one.
    variances = members.weights * variants.scores.total_variance[members.index]
    weights = members.weights * (members.sums(variances) / members.sums(members.weights * variances))[members.owner]
    scores = _scores(batch, weights, burdens := _sums(batch, weights))
    list_few_carriers(people := _Burdens(burdens), scores)
    test, tested = MarginalTests(scorer, variants.loco_group, batch.settings), scores.df > 0
    test.see(people, scores)
    found = np.full((3, len(members), scorer.n_traits), np.nan)
    found[:, tested] = test.results(scores.take(tested), tested)[:3]
    joint = found[2, :, 0].copy()
    if scorer.n_traits > 1:
        joint[tested] = JointTest(scorer, variants.loco_group, batch.settings).results(scores.take(tested), tested)[2]
    return burdens, scores, found[0], found[1], joint, found[2]


def _status(scorer: Scorer) -> np.ndarray:
    """Shape (samples, 2 x traits): who is a case of each trait, then who is a control, or NaN if it has neither."""
    status = np.full((scorer.n, 2, scorer.n_traits), np.nan)
    for a, (outcome, members) in enumerate(zip(scorer.model.outcomes, scorer.model.observed.T, strict=True)):
        if outcome.values.dtype == bool and len(outcome.values):
            status[:, 0, a], status[:, 1, a] = members & outcome.values, members & ~outcome.values
    return status.reshape(scorer.n, -1)


def _sums(batch: SetBatch, weights: np.ndarray) -> sparse.csr_array:
    """Shape (sets, samples): the members' minor alleles times their `weights`. A missing call adds nothing."""
    variants, total = batch.variants, None
    matrix = batch.members.matrix(weights, len(variants.place))
    for places, carriers in variants.carriers(np.arange(len(variants.place))):
        shape = len(places), variants.scorer.n
        genotypes = sparse.csr_array((np.nan_to_num(carriers.dosages), carriers.people, carriers.starts), shape)
        part = matrix[:, places] @ genotypes
        total = part if total is None else total + part
    return sparse.csr_array(total)


@dataclass(frozen=True)
class _Burdens:
    """`bcmap.kernels.carriers.HasCarriers` for a matrix (sets, samples)."""

    matrix: sparse.csr_array

    @property
    def uncertain(self) -> np.ndarray:
        return np.ones(self.matrix.shape[0], bool)

    def carriers(self, index: np.ndarray, commons: np.ndarray) -> Carriers:
        rows = self.matrix[index]
        return Carriers(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float32))


def _scores(batch: SetBatch, weights: np.ndarray, burdens: sparse.csr_array) -> Scores:
    """The burdens' scores. Their counts and frequencies are those of the variant that has their skewness."""
    members, scorer, own = batch.members, batch.variants.scorer, batch.variants.scores.take(batch.members.index)
    sign, n_sets, p = batch.variants.minor_sign[members.index, None], len(members), scorer.n_traits
    deviations, roots = (weights[:, None] * np.nan_to_num(x) ** 0.5 for x in (own.marginal_variance, own.information))
    covariance, information = np.empty((n_sets, p, p)), np.empty((n_sets, p))
    for group in batch.kernels.by_size:
        some, root = deviations[group.entries], roots[group.entries]
        covariance[group.sets] = some.mT @ group.correlations @ some
        information[group.sets] = np.sum(root * (group.correlations @ root), axis=1)
    variance, minor = (
        np.diagonal(covariance, axis1=1, axis2=2),
        2 * own.trait_called * (sign < 0) + sign * own.trait_total,
    )
    tested = (variance > _CANCELLED * members.sums(deviations**2)) & (members.sums(minor) >= batch.settings.min_mac)
    variance, information = np.where(tested, variance, np.nan), np.where(tested, information, np.nan)
    joint, marginal = (
        members.sums(deviations * sign * np.nan_to_num(z)) / variance**0.5 for z in (own.joint, own.marginal)
    )
    model = scorer.correlation(batch.variants.loco_group)
    statistic = _statistic(joint, model * covariance / np.sqrt(variance[:, :, None] * variance[:, None, :]))
    joint *= np.sqrt(statistic / np.maximum(_statistic(joint, model), 1e-300))[:, None]
    shares = weights**2 * own.variance
    shares /= members.sums(shares)[members.owner]
    called, trait_called, ratio = (members.sums((shares * x.T).T) for x in (own.called, own.trait_called, own.ratio))
    frequency, levels, unexplained = _law(scorer, burdens, called)
    mac, df, ones = 2 * called * frequency, tested.sum(axis=1), np.ones(n_sets)
    trait_total = mac[:, None] * members.sums(weights[:, None] * minor) / members.sums(weights * own.mac)[:, None]
    return Scores(
        called=called,
        frequency=frequency,
        mac=mac,
        total_variance=ones,
        imputation_r2=ones,
        variance=ones,
        joint=joint,
        marginal=marginal,
        marginal_variance=variance,
        information=information,
        statistic=statistic,
        df=df,
        chi2=statistic,
        raw=joint,
        unexplained=unexplained,
        trait_called=trait_called,
        trait_total=np.minimum(trait_total, trait_called),
        weighted_frequency=np.repeat(frequency[:, None], p, axis=1),
        ratio=ratio,
        skewness=np.zeros(n_sets),
        call_rates=_call_rates(batch, own, shares),
        carriers=np.empty(n_sets, object),
        levels=levels,
        info=ones,
    )


def _statistic(scores: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The χ² of those that are not NaN."""
    free, values = ~np.isnan(scores), np.nan_to_num(scores)
    matrices = np.where(free[:, :, None] & free[:, None, :], correlations, np.eye(scores.shape[1]))
    return np.vecdot(values, np.linalg.solve(matrices, values[:, :, None])[:, :, 0])


def _call_rates(batch: SetBatch, own: Scores, shares: np.ndarray) -> np.ndarray:
    """The members', averaged."""
    rates, members, uneven = np.empty(len(batch.members), object), batch.members, np.flatnonzero(own.uneven)
    for entry, number in zip(uneven.tolist(), members.owner[uneven].tolist(), strict=True):
        so_far = rates[number] or [1.0] * len(own.call_rates[entry])
        rates[number] = [x - shares[entry] * (1 - y) for x, y in zip(so_far, own.call_rates[entry], strict=True)]
    return rates


def _law(scorer: Scorer, burdens: sparse.csr_array, called: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Scores.frequency`, `levels` and `unexplained`.

    The upper level is the largest burden. With the lower one it gives the sums of squares, cubes and fourth powers
    (Radau's rule), and so errs toward the heavier tail.
    """
    ploidy, firsts, values = scorer.reader.ploidy, burdens.indptr[:-1], burdens.data
    total, squares = np.add.reduceat(values, firsts), np.add.reduceat(values**2, firsts)
    fitted = burdens @ scorer.once("covariates", lambda: np.ascontiguousarray(scorer.model.covariate_basis))
    unexplained = 1 - np.vecdot(fitted, fitted) / np.maximum(squares - total**2 / scorer.n, 1e-300)
    size, times = float(scorer.n), np.ones(1)
    if ploidy is not None:  # The null distribution already counts a male's one allele twice.
        size, times = size + ploidy.haploid.sum(), 1.0 + ploidy.haploid[burdens.indices]
    values, term, sums = values / times, values, [total]
    for _ in range(3):
        sums.append(np.add.reduceat(term := term * values, firsts))
    top, mean, mean_square = np.maximum.reduceat(values, firsts), sums[2] / sums[1], sums[3] / sums[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        low = np.where(mean < 0.999 * top, (top * mean - mean_square) / (top - mean), 0.99 * mean)
    low = np.maximum(low, np.minimum(top / _WIDEST, 0.99 * mean))
    upper, levels = np.clip((mean - low) / (top - low), 0, 1), np.column_stack([low, top])
    shares = np.column_stack([1 - upper, upper]) / levels**2
    shares /= shares.sum(axis=1, keepdims=True)
    levels /= np.sqrt(np.vecdot(shares, levels**2))[:, None]
    first, second, third = (one / size for one in sums[:3])
    skewness = (third - 3 * first * second + 2 * first**3) / np.maximum(second - first**2, 1e-9 * second) ** 1.5
    skewness = np.maximum(skewness / np.vecdot(shares, levels**3), 0)
    frequency = np.clip((1 - skewness / np.sqrt(skewness**2 + 2)) / 2 * size / called, 1e-9, 0.49)
    return frequency, np.stack([levels, shares], axis=1), np.clip(unexplained, 1e-4, 1)
