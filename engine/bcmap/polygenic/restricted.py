"""A polygenic model for some of its people, with the markers, relatives and ancestry that were found among them all."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bcmap.kinship.eigen import DenseEigen, Eigendecomposition, double_centre
from bcmap.kinship.relatives import family_eigen
from bcmap.polygenic.base import PolygenicModel


def restricted(whole: PolygenicModel, members: np.ndarray) -> PolygenicModel:
    """What it computes from the genotypes serves no other analysis, and so goes with its `work`."""
    if members.all():
        return whole
    kinship, relatives = whole.kinship, sparse.csr_array(whole.kinship.relatives[members][:, members])
    families, cut_ties = family_eigen(relatives)
    polygenic: Eigendecomposition = families
    if isinstance(dense := kinship.polygenic, DenseEigen):
        factor = dense.vectors[members] * np.sqrt(dense.values)
        polygenic = DenseEigen.of(double_centre(factor @ factor.T))
    grm = kinship.grm and kinship.grm.of_samples(members)
    kinship = replace(kinship, polygenic=polygenic, genotype=families, cut_ties=cut_ties, relatives=relatives, grm=grm)
    if kinship.model == "single":
        kinship = replace(kinship, genotype=polygenic, cut_ties=sparse.csr_array(relatives.shape))
    return replace(whole, kinship=kinship, cache=whole.work)
