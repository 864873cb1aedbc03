"""Whole analyses still give what `pinned.py` recorded, within the rounding of another processor."""

import numpy as np
import pytest

from tests.pinned import FIXTURE, RUNS, results_of


@pytest.mark.parametrize("name", RUNS)
def test_results_are_the_pinned_ones(name, tmp_path):
    found = results_of(name, tmp_path)
    with np.load(FIXTURE) as pinned:
        keys = [key for key in pinned if key.startswith(f"{name}/")]
        assert len(keys) > 15
        for key in keys:
            np.testing.assert_allclose(found[key], pinned[key], rtol=0.02, atol=0.02, err_msg=key)
