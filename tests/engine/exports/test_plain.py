"""The exports for METAL and LDSC."""

import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr

import bcmap
from bcmap.exports.source import Source
from bcmap.results.folder import OutputFolder
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import Array
from tests.support.studies import analyse

DEPTHS = [0, 285.5, 300, 512.25, 7000]


@pytest.fixture(scope="module")
def out(study_options, tmp_path_factory):
    """Five variants are given extreme p-values."""
    out = tmp_path_factory.mktemp("plain")
    analyse(out, **study_options | {"sets": None}, kinship_model="sparse", chr="1")
    array = Array.open(locate(out) / "results.zarr" / "neg_log_10_p_trait")
    chunk = array.read_chunk(0).copy()
    chunk[np.flatnonzero(~np.isnan(chunk[:, 0]))[:5], 0] = DEPTHS
    array.write_chunk(0, chunk)
    yield out
    shutil.rmtree(out)


@pytest.mark.parametrize(
    ("form", "names", "deepest"), [("metal", "MARKER ALLELE1 ALLELE2 PVALUE", 4900), ("ldsc", "SNP A1 A2 P", 300)]
)
def test_p_z_and_n_agree_with_the_results(out, form, names, deepest):
    (marker, effect, other, p), files = names.split(), bcmap.export(out, format=form)
    results, model = bcmap.open_results(out).load(), bcmap.open_null_model(out)
    for a, file in enumerate(files):
        table, own = (
            pd.read_csv(file, sep=r"\s+", dtype={p: str}),
            results.isel(trait=a).dropna("variant", subset=["beta"]),
        )
        for heading, name in ((marker, "variant_id"), (effect, "effect_allele"), (other, "other_allele")):
            assert table[heading].tolist() == own[name].values.tolist()
        depth = own["neg_log_10_p_trait"].values
        np.testing.assert_allclose(
            [-float(Decimal(x).log10()) for x in table[p]], np.minimum(depth, deepest), atol=1e-5
        )
        np.testing.assert_allclose(-(log_ndtr(-table["Z"].abs()) + np.log(2)) / np.log(10), depth, rtol=1e-4, atol=1e-6)
        assert (table["Z"] * own["beta"].values >= 0).all()
        share = (model["cases"] / model["n_per_trait"])[a].item()
        np.testing.assert_allclose(table["N"], own["n_trait"] * np.nan_to_num(4 * share * (1 - share), nan=1), atol=0.5)
        assert ("EFFECT" in table) == (form == "metal")
    assert len(files) == 3


def test_the_effective_share_of_survival_and_ordinal_traits(out):
    source = Source(OutputFolder(locate(out)))
    source.model |= {
        "trait_types": ["survival", "survival", "ordinal"],
        "n_per_trait": [100] * 3,
        "cases": [5, 90, None],
    }
    source.model["trait_details"] = {source.traits[2]: {"n_per_level": [90, 10]}}
    assert [source.effective_share(a) for a in range(3)] == pytest.approx([0.2, 1, 4 * 0.9 * 0.1])
