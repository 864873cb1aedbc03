"""The examples, and small versions of the statistical validations."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bcmap.simulation import demo_study

ROOT = Path(__file__).resolve().parents[1]


def run_script(name, *arguments):
    command = [sys.executable, ROOT / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_example_lists_what_was_planted(tmp_path):
    words, truth = run_script("examples/analyse.py", tmp_path).split(), demo_study().truth
    assert {variant.id for variant in truth.variants} | {members.name for members in truth.sets} <= set(words)


def test_the_level_holds_in_the_small_validation():
    assert "All criteria are met." in run_script("tools/validate_level.py", "--quick", "--processes", "1")


def test_the_in_memory_example_finds_its_one_effect(tmp_path):
    words = run_script("examples/in_memory.py", tmp_path).split()
    assert {word for word in words if word.startswith("snp")} == {"snp1234"}


@pytest.mark.parametrize("subject", ["allele_counts", "far_tail", "heritability", "log_odds", "power"])
def test_small_validations(subject):
    assert "All criteria are met." in run_script(f"tools/validate_{subject}.py", "--quick")


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_estimates_in_a_messy_study_are_plink2s():
    assert "All criteria are met." in run_script("tools/validate_estimates.py", "--quick")


def test_the_small_validation_on_the_mice(outside_data):
    outside_data("mice")
    assert "All criteria are met." in run_script("tools/validate_mice.py", "--quick")
