"""regenie's example data gives the same results from each of its formats."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.studies import flags, read_tsv


@pytest.mark.parametrize(
    ("bed", "others"),
    [
        ("example.bed", {"example.pgen": None, "example.bgen": None}),
        ("example_3chr.bed", {"example_3chr.bgen": None, "example_3chr_zstd.bgen": "example_3chr.sample"}),
    ],
)
def test_every_format_gives_the_same_effect_allele_sign_and_p_value(outside_data, cli, tmp_path, bed, others):
    data = outside_data("formats")

    def results(name, sample_file=None):
        arguments = flags(genotypes=data / name, pheno=data / "phenotype_bin_wNA.txt", traits=["Y1", "Y2"], threads=1)
        arguments += flags(sample_file=data / sample_file) if sample_file else []
        outcome = cli("run", *arguments, "--out", tmp_path / name)
        assert outcome.status == 0, outcome.err
        return read_tsv(tmp_path / name / "variants.tsv.gz")

    expected = results(bed)
    assert expected["neg_log_10_p_value"].notna().mean() > 0.8
    for other in others.items():
        found = results(*other)
        for column in ("chromosome", "base_pair_location", "variant_id", "effect_allele", "other_allele", "n"):
            assert_array_equal(found[column], expected[column])
        for column in ("effect_allele_frequency", "beta_Y1", "beta_Y2", "neg_log_10_p_value"):
            assert_allclose(found[column], expected[column], rtol=1e-4, atol=1e-5)
