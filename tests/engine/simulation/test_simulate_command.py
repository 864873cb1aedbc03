"""`bcmap simulate` writes the study that the same settings give in Python."""

import json
import shlex
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bcmap
from bcmap.simulation import (
    Ascertainment,
    Genome,
    PlantedSet,
    PlantedVariant,
    Population,
    Traits,
    preset,
    simulate_study,
)
from bcmap.simulation.flags import design_from
from bcmap.simulation.study import FILES
from bcmap_storage.sources import plink_writer

SMALL = ("--samples", 96, "--variants", 300, "--chromosomes", 2, "--threads", 1)


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_every_flag_reaches_its_setting(cli, tmp_path):
    flags = """--seed 3 --samples 301 --family-share 0.5 --family nuclear --populations 3 --fst 0.02 --cases 30
        --controls 45 --variants 400 --chromosomes 4 --frequencies 0.1,0.4 --rare-share 0.2 --rare-frequencies 0.01,0.02
        --ld 0.6 --ld-block 8 --missing-calls 0.01 --set-size 10 --trait-kinds quantitative,binary --model liability
        --prevalence 0.3 --heritability 0.2,0.6 --correlation -0.4 --n-covariates 1 --missing-traits 0.1,0
        --polygenic pedigree --causal-chromosomes 1,3 --planted-variants 2 --variant-share 0.05 --planted-sets 1
        --set-share 0.1,0.2 --signs -1,1"""
    assert cli("simulate", "--out", tmp_path / "command", *flags.split()).status == 0
    frequencies = {"frequencies": (0.1, 0.4), "rare_share": 0.2, "rare_frequencies": (0.01, 0.02)}
    variant = PlantedVariant(share=0.05, signs=(-1.0, 1.0))
    simulate_study(
        Population(n_samples=301, family_share=0.5, family="nuclear", n_populations=3, fst=0.02),
        Genome(n_variants=400, n_chromosomes=4, ld=0.6, ld_block=8, missing_rate=0.01, set_size=10, **frequencies),
        Traits(
            kinds=("quantitative", "binary"),
            model="liability",
            prevalence=0.3,
            heritability=(0.2, 0.6),
            correlation=-0.4,
            n_covariates=1,
            missing_rate=(0.1, 0.0),
            polygenic="pedigree",
            causal_chromosomes=("1", "3"),
            planted=(variant, variant, PlantedSet(share=(0.1, 0.2), signs=(-1.0, 1.0))),
            ascertainment=Ascertainment(n_cases=30, n_controls=45),
        ),
        seed=3,
    ).write(tmp_path / "python")
    assert contents(tmp_path / "command") == contents(tmp_path / "python")
    assert sorted(contents(tmp_path / "command")) == sorted(FILES)
    table = pd.read_csv(tmp_path / "command/phenotypes.tsv", sep="\t")
    assert table["trait2"].value_counts().to_dict() == {0: 45, 1: 30}


def test_flags_change_only_their_part_of_a_preset():
    population, genome, traits = preset("ascertained-liability")
    assert design_from({"preset": "ascertained-liability"}) == (population, genome, traits)
    assert design_from({"preset": "ascertained-liability", "variants": 500, "controls": 70}) == (
        population,
        replace(genome, n_variants=500),
        replace(traits, ascertainment=Ascertainment(n_cases=500, n_controls=70)),
    )


def test_the_suggested_analysis_is_the_same_from_a_store_and_a_fileset(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda folder: None)
    scores = []
    for out, store in ((tmp_path / "a b", ()), (tmp_path / "c", ("--store", tmp_path / "c/study.zarr"))):
        command = cli("simulate", "--out", out, *SMALL, *store).err.partition("To analyse them: bcmap")[2]
        assert (out / "study.bed").exists() == (not store)
        assert cli(*shlex.split(command), "--threads", 1).status == 0
        scores.append(bcmap.open_results(out / "results")["neg_log_10_p_value"].to_numpy())
    assert np.isfinite(scores[0]).sum() > 250
    np.testing.assert_array_equal(*scores)


def test_an_earlier_study_is_replaced_only_when_asked(cli, tmp_path):
    def simulate(*more):
        return cli("simulate", "--out", tmp_path / "out", *SMALL, *more)

    store = ("--store", tmp_path / "store")
    assert simulate().status == cli("simulate", "--out", tmp_path / "other", *SMALL, *store).status == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert "--overwrite" in simulate("--seed", 1).err
    assert "store exists" in cli("simulate", "--out", tmp_path / "new", *SMALL, *store).err
    assert "not a bcmap store" in simulate("--overwrite", "--store", tmp_path / "other").err
    assert "Ascertainment needs" in simulate("--overwrite", "--cases", 90, *store).err
    assert contents(tmp_path) == before

    assert simulate("--overwrite", "--seed", 1, "--samples", 64, *store).status == 0
    assert json.loads((tmp_path / "out/truth.json").read_text())["seed"] == 1
    assert bcmap.info(tmp_path / "store")["samples"] == 64
    assert (tmp_path / "out/notes.txt").read_text() == "mine"
    assert not (tmp_path / "out/study.bed").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--samples 1", "--samples must be a whole number of at least 2, not 1"),
        ("--missing-calls 1", "--missing-calls must be a number in [0, 1)"),
        ("--missing-traits 1", "--missing-traits must be a number in [0, 1)"),
        ("--prevalence 5%", "--prevalence takes numbers separated by commas, not '5%'"),
        ("--heritability 0.1,0.2", "--heritability must be one number or one for each of 3 traits"),
        ("--frequencies 0.4,0.1", "The upper end of --frequencies must be"),
        ("--trait-kinds binary,count", "Each of --trait-kinds must be one of binary, quantitative"),
        ("--preset logistic", "must be one of logistic-1, logistic-2"),
        ("--preset logistic-1 --trait-kinds binary", "A preset has three traits"),
        ("--controls 5", "--controls needs --cases"),
        ("--set-share 0.1", "--set-share needs --planted-sets"),
        ("--signs 1", "--signs needs"),
        ("--planted-variants 1 --variant-share 2", "--variant-share must be a number in [0, 1)"),
        ("--planted-variants 90", "must add up to less than 100%"),
        ("--rare-share 1 --rare-frequencies 1e-6,1e-5", "use --polygenic pedigree"),
        ("--seed -1", "--seed must be a whole number"),
        ("--samples 10000000 --memory 1GB", "Simulating 10,000,000 people needs"),
    ],
)
def test_bad_settings_are_named_as_flags(cli, tmp_path, flags, message):
    outcome = cli("simulate", "--out", tmp_path, *SMALL, *flags.split())
    assert (outcome.status, contents(tmp_path)) == (1, {})
    assert message in outcome.err


def test_progress_reaches_its_total(cli, tmp_path, monkeypatch):
    left = []

    @contextmanager
    def progress(label, total):
        left.extend(range(total))
        yield left.pop

    monkeypatch.setattr("bcmap.pipeline.simulating.progress", progress)
    monkeypatch.setattr(plink_writer, "_BLOCK_VARIANTS", 70)
    assert cli("simulate", "--out", tmp_path, *SMALL).status == 0
    assert not left


def test_help_imports_no_heavy_library():
    code = """if True:
        import sys
        from bcmap.cli import app
        app(["simulate", "--help"], standalone_mode=False)
        sys.exit(sorted({"numba", "dask", "pandas", "scipy"} & set(sys.modules)) or 0)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
