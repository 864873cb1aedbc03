"""The imputation quality that --min-info and the exports use, against its definitions in plain float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcmap
from bcmap_storage.sources.base import imputation_info
from bcmap_storage.sources.detect import open_source
from tests.support.genotype_files import write_records
from tests.support.studies import analyse


def impute_info(chances, copies=2):
    """`chances` of 0, 1 and 2 alleles, shape (samples, 3), with NaN for no call."""
    called = ~np.isnan(chances[:, 0])
    dosage, square = chances[called] @ [0, 1, 2], chances[called] @ [0, 1, 4]
    f = dosage.mean() / 2
    return max(
        1 - np.sum(square - dosage**2) / np.sum((4 * f * (1 - f) / np.broadcast_to(copies, len(called)))[called]), 0
    )


def posteriors(rng, n, one, noise):
    """Of two haplotypes, in steps of 1 / `one`."""
    return np.rint(np.abs((rng.random((n, 2)) < 0.3) - noise * rng.random((n, 2)) ** 4) * one) / one


@pytest.mark.parametrize(("bits", "layout"), [(8, 2), (16, 2), (11, 2), (16, 1)])
def test_info_of_every_kind_of_bgen_record(tmp_path, bits, layout):
    rng, n, records, expected = np.random.default_rng(0), 300, [], []
    a, b = posteriors(rng, n, 2**bits - 1, 0.6).T
    a[::9] = b[::9] = np.nan
    diploid = np.column_stack([(1 - a) * (1 - b), a + b - 2 * a * b, a * b])
    records.append({"genotypes": diploid[:, ::-1]})
    expected.append(impute_info(diploid))
    if layout == 2:
        copies = 1 + np.arange(n, dtype=np.uint8) % 2
        mixed = np.where(copies[:, None] == 1, np.column_stack([a, 1 - a, a * np.nan]), diploid[:, ::-1])
        records += [{"genotypes": np.column_stack([a, 1 - a, b, 1 - b]), "phased": True}]
        records += [{"genotypes": mixed, "ploidy": copies}]
        records += [{"genotypes": np.column_stack([diploid[:, 0], 0 * diploid[:, :2], diploid[:, 1], 0 * a, a * b])}]
        records[-1]["alleles"] = list("ACG")
        haploid = np.where(copies[:, None] == 1, np.column_stack([1 - a, 0 * a, a]), diploid)
        expected += [impute_info(diploid), impute_info(haploid, copies), 1, impute_info(diploid)]
        records = [record | {"bit_depth": bits} for record in records]
    path = write_records(tmp_path / "a.bgen", n, records, layout=layout, compression="zlib")
    (tmp_path / "a.sample").write_text("".join(f"s{i}\n" for i in range(n)))
    assert 0.5 < expected[0] < 0.9
    assert_allclose(imputation_info(open_source([path]), np.arange(len(expected))), expected, atol=2e-3)


@pytest.mark.parametrize("each", [False, True])
def test_bgen_is_filtered_by_imputes_info(study, study_options, tmp_path, monkeypatch, each):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    rng, ids, chances = np.random.default_rng(1), study.source.samples.id.tolist(), []
    for noise in (0, 0.3, 0.9):
        a, b = posteriors(rng, len(ids), 255, noise).T
        chances.append(np.column_stack([(1 - a) * (1 - b), a + b - 2 * a * b, a * b]))
    chances.append(np.eye(3)[1 * (rng.random(len(ids)) < 0.9)])  # Certain, with MaCH's r² near 0.2.
    records = [{"genotypes": one[:, ::-1], "bit_depth": 16} for one in chances]
    path, expected = write_records(tmp_path / "a.bgen", len(ids), records, samples=ids), list(map(impute_info, chances))
    options = study_options | {"kinship_model": "sparse", "sets": None, "each": each, "chr": "1"}
    analyse(tmp_path / "out", **options)
    for stream in (False, True):
        tests = bcmap.Tests(min_info=(expected[1] + expected[2]) / 2, par="none" * stream)
        found = bcmap.scan(tmp_path / "out", genotypes=path, tests=tests, stream=stream, overwrite=True)
        assert_allclose(found["info"], expected, atol=1e-3)
        assert_array_equal(np.isnan(found["beta"][:, 0]), [False, False, True, False])
