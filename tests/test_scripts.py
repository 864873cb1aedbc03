"""The examples, and small versions of the statistical validations."""

import shutil

import pytest

from bcmap.simulation import demo_study
from tests.support.scripts import run_script


def test_the_example_lists_what_was_planted(tmp_path):
    words, truth = run_script("examples/analyse.py", tmp_path).split(), demo_study().truth
    assert {variant.id for variant in truth.variants} | {members.name for members in truth.sets} <= set(words)


def test_the_level_holds_in_the_small_validation():
    assert "All criteria are met." in run_script("tools/validation/validate_level.py", "--quick", "--processes", "1")


def test_the_in_memory_example_finds_its_one_effect(tmp_path):
    words = run_script("examples/in_memory.py", tmp_path).split()
    assert {word for word in words if word.startswith("snp")} == {"snp1234"}


@pytest.mark.parametrize(
    "subject", ["allele_counts", "far_tail", "gene_level", "gene_power", "heritability", "log_odds", "power"]
)
def test_small_validations(subject):
    assert "All criteria are met." in run_script(f"tools/validation/validate_{subject}.py", "--quick")


def test_survival_and_ordinal_traits_in_the_small_validation():
    assert "All criteria are met." in run_script("tools/validation/validate_families.py", "effects", "power", "--quick")


@pytest.mark.parametrize(("subject", "programs"), [("estimates", ["plink2", "Rscript"]), ("against_r", ["Rscript"])])
def test_small_comparisons_with_other_programs(subject, programs):
    if not all(map(shutil.which, programs)):
        pytest.skip(f"it needs {' and '.join(programs)}")
    assert "All criteria are met." in run_script(f"tools/validation/validate_{subject}.py", "--quick")


def test_the_small_validation_on_the_mice(outside_data):
    outside_data("mice")
    assert "All criteria are met." in run_script("tools/validation/validate_mice.py", "--quick")
