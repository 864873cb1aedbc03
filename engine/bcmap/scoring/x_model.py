"""The score model for chromosome X, where the genotype covariance differs from the autosomes'.

Calls coded 0/2 vary twice as much as diploid ones, and relatives share X by other rules: a father and son not at all,
brothers wholly or not at all. The score weights stay as they are, and all that depends on Φ is made again.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.decode import Decoder
from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.kinship.markers import MIN_FREQUENCY
from bcmap.kinship.relatives import family_eigen
from bcmap.scoring.covariance import family_roots, null_distribution, summaries_of, whitening_of
from bcmap.scoring.model import ScoreModel, ScoreWeights, SparseRows
from bcmap.scoring.ploidy import Ploidy, marker_blocks
from bcmap_storage.store.view import GenotypeView

MARKERS_TO_ESTIMATE = 100


def x_score_model(model: ScoreModel, ploidy: Ploidy, view: GenotypeView) -> ScoreModel:
    n, autosomal, genetic = len(model.samples), model.relatives.matrix, model.covariate_basis
    covariance = _x_covariance(autosomal, ploidy, view, genetic)
    change, old = covariance - autosomal, model.weights[0]
    eigen, _ = family_eigen(covariance)
    root, inverse_root = family_roots(eigen.values)
    joint_covariance = old.covariance + old.joint.T @ (change @ old.joint)
    marginal_variance = old.marginal_variance + np.einsum("ia,ia->a", old.marginal, change @ old.marginal)
    factor = eigen.apply(root, old.joint)
    factor = factor @ symmetric_power(factor.T @ factor, -0.5) @ symmetric_power(joint_covariance, 0.5)
    summaries = summaries_of(factor, joint_covariance, old.kernels)
    weights = ScoreWeights(old.joint, joint_covariance, old.marginal, marginal_variance, old.kernels, summaries)
    explained = sum(column @ (change @ column) for column in [np.full(n, n**-0.5), *model.covariate_basis.T])
    return replace(
        model,
        weights=(weights,),
        loco_contigs=model.loco_contigs[:0],
        loco_groups=model.loco_groups[:0],
        residual_df=model.residual_df + float(change.trace() - explained),
        whitening=whitening_of(eigen, inverse_root, genetic, centred=False),
        relatives=SparseRows.of(covariance),
        distribution=null_distribution(
            covariance, weights, model.covariate_basis, model.observed, model.outcomes, ploidy.haploid
        ),
        published=False,
    )


def _x_covariance(
    autosomal: sparse.csr_array, ploidy: Ploidy, view: GenotypeView, genetic: np.ndarray
) -> sparse.csr_array:
    """For the same pairs: measured on X if it has enough markers, and else the autosomes' scaled by the ploidy."""
    scale = sparse.diags_array(np.sqrt(1.0 + ploidy.haploid))
    scaled = sparse.csr_array(scale @ autosomal @ scale)
    if len(ploidy.markers) < MARKERS_TO_ESTIMATE:
        return scaled
    pairs, groups = sparse.tril(autosomal, format="coo"), SampleGroups(view)
    totals, basis = np.zeros(pairs.nnz), genetic.astype(np.float32)
    for rows, stored in marker_blocks(view, ploidy.markers):
        block = ploidy.recoded(rows, stored)
        mean = block_of(block, groups).sums.mean
        common = np.minimum(mean, 2 - mean) > 2 * MIN_FREQUENCY
        standardised = Decoder(block, mean, common / np.sqrt(np.where(common, mean * (2 - mean), 1))).tile(view.slots)
        standardised -= basis @ (basis.T @ standardised)
        _add_products(standardised, pairs.row, pairs.col, totals)
    own, diagonal = pairs.row == pairs.col, scaled.diagonal()
    if not totals.any():
        return scaled
    totals *= diagonal.sum() / totals[own].sum()
    for members in (ploidy.haploid, ~ploidy.haploid):  # A person's own variance is noisy, so each sex's is pooled.
        if members.any():
            diagonal[members] *= totals[own & members[pairs.row]].sum() / diagonal[members].sum()
    lower = sparse.csr_array((totals[~own], (pairs.row[~own], pairs.col[~own])), shape=autosomal.shape)
    return sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))


@vector_kernel
def _add_products(values: np.ndarray, first: np.ndarray, second: np.ndarray, totals: np.ndarray) -> None:
    for pair in range(len(totals)):
        left, right, total = values[first[pair]], values[second[pair]], np.float32(0)
        for marker in range(len(left)):
            total += left[marker] * right[marker]
        totals[pair] += total
