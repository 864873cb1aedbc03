"""The Snakemake workflow in examples/."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support.scripts import ROOT
from tests.support.studies import analyse, read_tsv

EXAMPLE = ROOT / "examples" / "snakemake"
PATH = os.pathsep.join([str(Path(sys.executable).parent), f"{sys.prefix}/snakemake/bin", os.environ["PATH"]])


@pytest.mark.skipif(not shutil.which("snakemake", path=PATH), reason="needs Snakemake, which `make test` installs")
def test_the_workflow_gives_a_single_runs_results(study, study_options, tmp_path):
    for name in ("2", "X"):
        study.source.take_variants(study.source.table.contig == name).write(tmp_path / f"my chr{name}")
    traits, covariates = (",".join(study_options[name]) for name in ("traits", "covariates"))
    settings = {
        "fit_genotypes": study_options["genotypes"],
        "pheno": study_options["pheno"],
        "fit_flags": f"--traits {traits} --covariates {covariates}",
        "scan_genotypes": "my chr{chromosome}.bed",
        "chromosomes": [2, "X"],
    }
    (tmp_path / "ours.json").write_text(json.dumps(settings))
    command = ["snakemake", "--snakefile", EXAMPLE / "Snakefile", "--configfile", EXAMPLE / "config.yaml", "ours.json"]
    modules = os.pathsep.join(str(ROOT / name) for name in ("engine", "storage"))
    variables = os.environ | {"PATH": PATH, "PYTHONPATH": modules, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = subprocess.run([*command, "--cores", "1"], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + "".join(log.read_text() for log in tmp_path.glob("gwas/logs/*"))

    analyse(tmp_path / "single", **study_options | {"sets": None, "min_mac": 20})
    single = read_tsv(tmp_path / "single/variants.tsv.gz").query("chromosome in ['2', 'X']").reset_index(drop=True)
    pd.testing.assert_frame_equal(read_tsv(tmp_path / "gwas/all/variants.tsv.gz"), single, rtol=1e-5)
    assert single.neg_log_10_p_value.count() > 300
    assert "<html" in (tmp_path / "gwas/all/report.html").read_text()
