"""Appending to a store in a bucket."""

import numpy as np
import xarray as xr

import bcmap
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import PUBLISHED, analyse


def test_import_plus_append_equals_one_import_and_kinship_is_incremental(
    study, study_options, bucket, tmp_path, caplog
):
    first, second = (
        study.source.take_samples(part).write(tmp_path / f"wave{part[0]}") for part in np.split(np.arange(336), [201])
    )
    options, remote, local = study_options | PUBLISHED, f"{bucket}/store", str(tmp_path / "store")
    bcmap.import_genotypes(first, store=remote)
    analyse(tmp_path / "before", **options | {"genotypes": remote})
    bcmap.import_genotypes(first, store=local)
    for store in (remote, local):
        bcmap.append(second, store=store)
    incremental = analyse(tmp_path / "incremental", **options | {"genotypes": remote})
    assert "Reusing 1 of the relationship matrix's 3 blocks" in caplog.text
    xr.testing.assert_allclose(incremental, analyse(tmp_path / "fresh", **options | {"genotypes": local}), atol=1e-5)

    bcmap.append(store=remote, refresh_frequencies=True)
    refreshed = analyse(tmp_path / "refreshed", **options | {"genotypes": remote})
    xr.testing.assert_allclose(refreshed, analyse(tmp_path / "whole", **options), rtol=1e-4, atol=1e-4)
