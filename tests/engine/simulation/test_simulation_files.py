"""Written studies, read back by other libraries."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed

from bcmap.simulation import Genome, PlantedSet, PlantedVariant, Population, Traits, simulate_study
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import to_float
from bcmap_storage.sources import plink_writer


def small_study(n_samples=50):
    genome = Genome(n_variants=300, n_chromosomes=3, missing_rate=0.1, set_size=10, n_sets=7)
    traits = Traits(missing_rate=0.2, age_and_sex=True, planted=(PlantedVariant(), PlantedSet()))
    return simulate_study(Population(n_samples=n_samples), genome, traits, seed=2)


@pytest.mark.parametrize("n_samples", [48, 49, 50, 51])
def test_bed_reader_reads_the_same_study(tmp_path, monkeypatch, n_samples):
    monkeypatch.setattr(plink_writer, "_BLOCK_VARIANTS", 77)
    study = small_study(n_samples)
    study.write(tmp_path)
    variants, samples = study.genotypes.variants(0, 300), study.genotypes.samples
    with open_bed(tmp_path / "study.bed", count_A1=True, num_threads=1) as bed:
        np.testing.assert_array_equal(bed.read().T, to_float(study.genotypes.genotypes(0, 300), n_samples))
        for read, written in [
            (bed.iid, samples.id),
            (bed.fid, samples.family_id),
            (bed.sex, samples.sex),
            (bed.father, study.pedigree.parents()[0]),
            (bed.mother, study.pedigree.parents()[1]),
            (bed.sid, variants.id),
            (bed.chromosome, variants.contig),
            (bed.bp_position, variants.position),
            (bed.allele_1, variants.effect_allele),
            (bed.allele_2, variants.other_allele),
        ]:
            assert list(read) == list(written)
    last_bytes = np.fromfile(tmp_path / "study.bed", np.uint8)[3:].reshape(300, -1)[:, -1]
    assert (last_bytes.astype(int) < 4 ** (n_samples % 4 or 4)).all()


def test_tables_kinship_and_truth(tmp_path):
    study = small_study()
    study.write(tmp_path, genotypes=False)
    assert not (tmp_path / "study.bed").exists()
    pd.testing.assert_frame_equal(pd.read_table(tmp_path / "phenotypes.tsv"), study.phenotypes, check_dtype=False)

    row, column, value = np.loadtxt(tmp_path / "kinship.grm.sp", unpack=True)
    lower = np.zeros((50, 50))
    lower[row.astype(int), column.astype(int)] = value
    assert np.array_equal(lower, np.tril(study.kinship.toarray()))
    assert (tmp_path / "kinship.grm.id").read_text().split()[1::2] == study.phenotypes.IID.tolist()

    variants = study.genotypes.variants(0, 300)
    members = {
        name: variants.id[
            (variants.contig == str(chromosome)) & (start <= variants.position) & (variants.position <= end)
        ]
        for chromosome, start, end, name in pd.read_table(tmp_path / "sets.tsv").itertuples(index=False)
    }
    assert [len(ids) for ids in members.values()] == [10] * 7
    truth = json.loads((tmp_path / "truth.json").read_text())
    assert truth["format_version"] == 1
    assert truth["variants"][0]["id"] == variants.id[study.truth.variants[0].index]
    assert {variant["id"] for variant in truth["sets"][0]["variants"]} < set(members[truth["sets"][0]["name"]])


def test_what_plink_cannot_hold_is_refused(tmp_path):
    source = small_study().genotypes
    with pytest.raises(InputError, match="dosages"):
        plink_writer.write_plink(SimpleNamespace(encoding="dosage", description="imputed"), tmp_path / "x")
    with pytest.raises(InputError, match="for 50 samples"):
        plink_writer.write_plink(source, tmp_path / "x", (["0"], ["0"]))
    with pytest.raises(InputError, match="no space"):
        plink_writer.write_plink(source, tmp_path / "x", (["a b"] * 50, ["0"] * 50))
    assert not list(tmp_path.iterdir())
