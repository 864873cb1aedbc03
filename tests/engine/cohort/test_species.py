"""What a numbered chromosome is, in species other than ours too."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bcmap
from bcmap.cohort.species import species_record, with_species
from bcmap.errors import InputError
from bcmap.exports.chromosomes import chromosome_labels, chromosome_numbers
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.sources.detect import open_source
from tests.support.stages import make_store
from tests.support.studies import MemorySource
from tests.support.vcf_files import HEADER, line, text_of, write

N, EACH = 120, 30
SEX = (1 + np.arange(N) % 2).astype(np.int8)
IDS = np.array([f"s{i}" for i in range(N)], object)


def animals(numbers, x=None, y=None, mt=None, sex=SEX, inbred=False):
    contigs, rng = np.repeat([str(number) for number in numbers], EACH).astype(object), np.random.default_rng(0)
    first, second = rng.binomial(1, 0.4, (2, len(contigs), N))
    on_x, on_y, on_mt = ((contigs == str(number))[:, None] for number in (x, y, mt))
    counts = np.where(on_x & (SEX == 1) | on_y | on_mt | inbred, 2.0 * first, first + second)
    counts[on_y & (SEX == 2)] = np.nan
    positions = np.where(on_mt[:, 0], 1, 5_000_000) + np.arange(len(contigs))
    names = np.array([f"v{i}" for i in range(len(contigs))], object)
    table = Variants(contigs, positions, names, *(np.full(len(contigs), base, object) for base in "GA"))
    return MemorySource(counts, Samples(IDS, IDS, sex), table)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (animals(range(1, 23)), None),
        (animals(range(1, 27), 23, 24, 26), 22),
        (animals(range(1, 27), 23, 24, 26, 0 * SEX), 22),
        (animals([1, 22, 24, 26], None, 24, 26), 22),
        (animals(range(1, 27)), 26),
        (animals(range(1, 27), inbred=True), 26),
        (animals(range(1, 26), sex=0 * SEX), 25),
        (animals(range(1, 21), 20), 19),
        (animals([*range(1, 22), 23], 20, 21, 23), 19),
        (animals(range(1, 20), inbred=True), None),
        (animals([*range(1, 32), 33], 30, 31, 33), 29),
        (animals([*range(1, 25), "X"], "X"), 24),
    ],
)
def test_the_calls_tell_the_species(tmp_path, caplog, source, expected):
    assert with_species(source.stored(tmp_path), None).variants.autosomes == expected
    assert "WARNING" not in caplog.text


def test_x_without_sexes_gets_a_warning_and_the_flag_settles_it(tmp_path, caplog):
    store = animals(range(1, 21), 20, sex=0 * SEX).stored(tmp_path)
    assert with_species(store, None).variants.autosomes is None
    assert "If it is X, give --autosomes 19" in caplog.text
    assert with_species(store, 19).variants.autosomes == 19
    with pytest.raises(InputError, match="a chromosome 20, which a species with 10 autosomes has not"):
        with_species(store, 10)


@pytest.mark.parametrize(
    ("fitted", "scanned", "expected"),
    [(range(1, 30), animals([23]), 29), (range(1, 23), animals([23], 23), 22), (range(1, 20), animals([20], 20), 19)],
)
def test_a_file_of_one_chromosome_is_of_the_fits_species(tmp_path, fitted, scanned, expected):
    fit = species_record(with_species(animals(fitted).stored(tmp_path / "fit"), None).variants)
    assert with_species(scanned.stored(tmp_path / "scan"), None, fit).variants.autosomes == expected


def test_a_vcf_declares_its_species(tmp_path):
    header = [*HEADER, "##chrSet=<ID=1,autosomePairCt=38,X,Y,XY,M>", "##contig=<ID=23>"]
    path = write(tmp_path / "a", text_of([line("0/1 0/0", contig="23")], header=header))
    assert with_species(make_store(open_source([path]), tmp_path / "store"), None).variants.autosomes == 38


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_a_pvar_declares_its_species(tmp_path):
    animals([23]).write(tmp_path / "a")
    command = ["plink2", "--bfile", "a", "--cow", "--make-pgen", "vzs", "--out", "b", "--memory", "640"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert make_store(open_source([tmp_path / "b.pgen"]), tmp_path / "store").variants.autosomes == 29


@pytest.mark.parametrize(
    ("contigs", "autosomes", "ssf", "regenie"),
    [
        ("1 X Y MT", None, "1 23 24 25", "1 23 24 25"),
        ("1 23 25 26", 22, "1 23 23 25", "1 23 25 26"),
        ("1 23 25 26 X", 26, "1 - - - -", "1 23 25 26 X"),
        ("X", 29, "-", "X"),
        ("1 20 21 23", 19, "1 - 24 25", "1 20 21 23"),
    ],
)
def test_no_export_names_a_chromosome_as_another(contigs, autosomes, ssf, regenie):
    names = contigs.split()
    assert [chromosome_numbers(names, autosomes).get(name, "-") for name in names] == ssf.split()
    assert list(chromosome_labels(names, autosomes).values()) == regenie.split()


def test_sheep_from_the_fit_to_the_export(tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    source, out = animals(range(1, 28), 27, sex=0 * SEX), tmp_path / "out"
    source.write(tmp_path / "array")
    pheno = pd.DataFrame({"IID": IDS, "y": np.random.default_rng(1).normal(size=N), "sex": SEX})
    model = bcmap.Model(
        genotypes=tmp_path / "array", pheno=pheno, traits="y", covariates="sex", kinship_model="sparse", autosomes=26
    )
    bcmap.fit(model, out=out)
    assert json.loads((out / "null_model.json").read_text())["kinship"]["markers"] == 26 * EACH
    with pytest.raises(InputError, match="another analysis"):
        bcmap.fit(replace(model, autosomes=27), out=out)
    source.take_variants(np.flatnonzero(np.isin(source.table.contig, ["23", "25"]))).write(tmp_path / "some")
    assert (bcmap.scan(out, genotypes=tmp_path / "some")["n"] == N).all()
    assert "Chromosome X" not in (out / "bcmap.log").read_text()
    (path,) = bcmap.export(out, format="regenie")
    assert pd.read_csv(path, sep=" ").CHROM.value_counts().to_dict() == {23: EACH, 25: EACH}
    bcmap.scan(out, genotypes=tmp_path / "array", overwrite=True)
    assert f"Chromosome X: {N // 2} of {N} samples are haploid" in (out / "bcmap.log").read_text()
