"""The relatives' variance in what a prediction leaves."""

import numpy as np
import pytest
from scipy import sparse

from bcmap.kinship.relatives import family_eigen
from bcmap.null_model.offsets import _variance_fit
from bcmap.traits import FAMILIES


@pytest.mark.parametrize("h2", [0, 0.3, 0.9])
def test_binned_eigenvalues_give_the_plain_fit(h2):
    rng, n = np.random.default_rng(0), 6000
    ties = sparse.diags_array(rng.normal(0.5, 0.04, n - 1) * (np.arange(n - 1) % 4 == 0), offsets=1)
    eigen = family_eigen(sparse.csr_array(ties + ties.T + sparse.diags_array(rng.normal(1, 0.01, n))))[0]
    roots = rng.uniform(0.5, 1.5, n)
    values = 3 * eigen.apply(np.sqrt(1 + h2 * (eigen.values - 1)), rng.normal(size=n)) + roots
    plain = FAMILIES["quantitative"].fit(values, roots[:, None], eigen, None)
    assert _variance_fit(eigen, roots)(values) == pytest.approx((plain.heritability, plain.variance), 1e-5, 1e-4)
