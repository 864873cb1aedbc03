"""One p-value for a gene from all its masks, cut-offs and tests, and what each of its variants adds to it."""

import math
from dataclasses import replace

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.sets.combined import COMBINED, p_values_of
from bcmap.association.sets.members import Members
from bcmap.association.sets.scan import read_members, results_of, runs_within
from bcmap.association.sets.variants import SetVariants
from bcmap.association.variants import Results
from bcmap.kernels.carriers import runs_of
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.scoring.scorer import Scorer
from bcmap.selection.membership import ResolvedSet
from bcmap.tails.cauchy import log_cauchy, log_cauchy_of_runs
from bcmap.tails.distributions import neg_log_10

GENE_COLUMNS = (
    Column("neg_log_10_p_value", title="p"),
    Column("neg_log_10_p_joint", title="Joint p"),
    Column("neg_log_10_p_trait", prefix="neg_log_10_p"),
)
MEMBER_COLUMNS = (
    Column("effect_allele_frequency"),
    Column("minor_allele_count"),
    Column("z", prefix="z"),
    Column("burden_share"),
    Column("skat_share"),
    Column("neg_log_10_p_left_out"),
)
EXOME_WIDE = 2.5e-6

_GENE_FLOPS = 1e11  # For leaving out one gene's variants.
_LEAST_LEFT_OUT = 3
_ENTRIES = 1 << 19


def threshold(n_genes: int) -> float:
    """Bonferroni's, but no stricter than the exome's."""
    return max(0.05 / max(n_genes, 1), EXOME_WIDE)


def significant(genes: Results, below: float) -> np.ndarray:
    return np.flatnonzero(10.0 ** -genes["neg_log_10_p_value"] < below)


def _combined(sets: Results) -> np.ndarray:
    """Shape (sets, 1 + traits)."""
    return np.column_stack([sets["neg_log_10_p_combined"], sets["neg_log_10_p_combined_trait"]])


def _weights(n_traits: int) -> np.ndarray:
    """The joint test has half, so that the gene's p-value is at most about twice the joint one or Bonferroni's."""
    return np.append(n_traits * (n_traits > 1), np.ones(n_traits))


def _gene_p_values(combined: np.ndarray, starts: np.ndarray) -> Results:
    """`GENE_COLUMNS`, for the genes whose sets are from each of `starts` to the next."""
    even = np.ones(len(combined))
    log_p = np.column_stack([log_cauchy_of_runs(-math.log(10) * column, even, starts) for column in combined.T])
    n_traits = log_p.shape[1] - 1
    found = log_p[:, 1] if n_traits == 1 else log_cauchy(log_p, _weights(n_traits)), log_p[:, 0], log_p[:, 1:]
    return {column.name: neg_log_10(values) for column, values in zip(GENE_COLUMNS, found, strict=True)}


def combine_genes(sets: Results, gene_of_set: np.ndarray, n_genes: int) -> tuple[Results, np.ndarray]:
    """With what adds most to each gene's evidence, shape (3, genes): its set, trait and place in `COMBINED`.

    A set whose gene is -1 does not count. The trait is -1 for a joint test, and all three are for an untested gene.
    """
    order = np.flatnonzero(gene_of_set >= 0)
    order = order[np.argsort(gene_of_set[order], kind="stable")]
    starts = np.searchsorted(gene_of_set[order], np.arange(n_genes + 1))
    values = p_values_of(sets)[order]
    with np.errstate(divide="ignore"):
        values += np.log10(_weights(values.shape[1] - 1))[:, None]
    values = np.where(np.isnan(values), -np.inf, values).reshape(len(order), values.shape[1] * len(COMBINED))
    tested = np.flatnonzero(np.isfinite(strongest := values.max(axis=1)))
    tested = tested[np.argsort(-strongest[tested], kind="stable")]
    genes, firsts = np.unique(gene_of_set[order[tested]], return_index=True)
    best, (level, test) = np.full((3, n_genes), -1), np.divmod(values[tested[firsts]].argmax(axis=1), len(COMBINED))
    best[:, genes] = order[tested[firsts]], level - 1, test
    return _gene_p_values(_combined(sets)[order], starts), best


def leave_one_out(scorer: Scorer, sets: list[ResolvedSet], settings: Settings) -> Results:
    """`MEMBER_COLUMNS` for each variant of each gene, whose `sets` stand together.

    `gene` numbers the genes in their order, `row` is the variant's in the store, and `sets` marks those of the gene's
    sets that have it under some cut-off.
    """
    settings = replace(settings, set_jasper=False)
    rows, variants, members = read_members(scorer, sets, settings)
    names, n_cutoffs = np.array([one.gene for one in sets], object), len(members) // len(sets)
    gene_of_set = np.repeat(np.append(0, np.cumsum(names[1:] != names[:-1])), n_cutoffs)
    starts = np.searchsorted(gene_of_set, np.arange(gene_of_set[-1] + 2))
    whole, scores = results_of(variants, members, settings), variants.scores
    pairs, pair_of_entry = np.unique(gene_of_set[members.owner] * len(rows) + members.index, return_inverse=True)
    gene, index = np.divmod(pairs, len(rows))
    wanted = _affordable(whole, gene_of_set, gene, np.nan_to_num(scores.statistic[index]))
    edges, gathered = runs_of(starts, gene)
    combined, entries = _combined(whole)[gathered], np.flatnonzero(wanted[pair_of_entry])
    for part in runs_within(members.sizes[members.owner[entries]], _ENTRIES):
        owner, pair = members.owner[entries[part]], pair_of_entry[entries[part]]
        copies = members.take(owner)
        without = results_of(variants, copies.where(copies.index != index[pair][copies.owner]), settings)
        combined[edges[pair] + owner - starts[gene[pair]]] = _combined(without)
    left_out = np.where(wanted, _gene_p_values(combined, edges)["neg_log_10_p_value"], np.nan)
    shares = np.full((2, len(pairs)), np.nan)
    for number, trait, _ in combine_genes(whole, gene_of_set, len(starts) - 1)[1].T.tolist():
        if number >= 0:
            own = slice(*members.starts[number : number + 2])
            shares[:, pair_of_entry[own]] = _shares(variants, members, own, trait)
    z = scores.marginal[index] * variants.minor_sign[index, None]
    found = scores.frequency[index], scores.mac[index], z, *shares, left_out
    in_set = np.zeros((len(pairs), np.diff(starts).max() // n_cutoffs), bool)
    in_set[pair_of_entry, (members.owner - starts[gene_of_set[members.owner]]) // n_cutoffs] = True
    labels = {"gene": gene, "row": rows[index], "sets": in_set}
    return labels | {column.name: values for column, values in zip(MEMBER_COLUMNS, found, strict=True)}


def _affordable(sets: Results, gene_of_set: np.ndarray, gene: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Of the variants of each ascending `gene`, as many with the most `evidence` as can be left out in seconds."""
    size = sets["n_collapsed"].astype(float)
    flops = np.bincount(gene_of_set, 20 * (2 + sets["beta"].shape[1]) * size**3 + sets["carriers"] * (1000 + size**2))
    rank = np.empty(len(gene))
    rank[np.lexsort((-evidence, gene))] = np.arange(len(gene)) - np.searchsorted(gene, gene)
    return rank < np.maximum(_GENE_FLOPS / flops[gene], _LEAST_LEFT_OUT)


def _shares(variants: SetVariants, members: Members, entries: slice, trait: int) -> np.ndarray:
    """Some members' shares in their set's burden score and in its SKAT statistic, for a trait or, if -1, jointly."""
    scores, index = variants.scores, members.index[entries]
    if trait >= 0:
        values = np.nan_to_num(scores.marginal[index, trait] * scores.marginal_variance[index, trait] ** 0.5)[:, None]
    else:
        whitener = symmetric_power(variants.scorer.correlation(variants.loco_group), -0.5)
        values = np.nan_to_num(scores.joint[index]) @ whitener * scores.variance[index, None] ** 0.5
    values *= (members.weights[entries] * variants.minor_sign[index])[:, None]
    parts = np.array([values @ values.sum(axis=0), np.vecdot(values, values)])
    return parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
