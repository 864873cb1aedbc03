"""Imports go one way: the contracts in pyproject.toml, and no test imports from tools/."""

import re
import subprocess
import sys
from pathlib import Path

from tests.support.scripts import ROOT


def test_the_import_contracts_hold():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_test_imports_from_tools():
    files = list((ROOT / "tests").rglob("*.py"))
    assert len(files) > 50
    assert [file for file in files if re.search(r"^(from|import) tools\b", file.read_text(), re.M)] == []
