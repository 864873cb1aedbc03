"""A refused command changes nothing on disk."""

import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest

import bcmap
from bcmap.cli.commands import app
from tests.support.folders import snapshot

MODEL = "--pheno phenotypes.tsv --traits trait1,trait3 --kinship-model sparse"
OTHER = f"--genotypes other.bed {MODEL}"
HERITABILITY = "heritability --pheno phenotypes.tsv --method he"
EFFECT = "effect --pheno phenotypes.tsv --outcome trait1 --seed 1 --out out"
REFUSED = {
    "scan --out out --genotypes other.bed": "holds another analysis",
    "scan --out out --genotypes other.bed --stream": "holds another analysis",
    "scan --out out --min-mac 9": "holds another analysis",
    "scan --out out --overwrite --genotypes half.bed": "have no genotypes here",
    "scan --out out --overwrite --genotypes other.bed --chr 9": "no chromosome '9'",
    "scan --out out --overwrite --genotypes other.bed --stream --extract unknown.txt": "none of its 1 variants",
    "scan --out out --overwrite --genotypes other.bed --condition rs0": "no variants have the ID",
    "scan --out out --overwrite --genotypes other.bed --memory 1MB": "--memory",
    "scan --out new --fit out --genotypes half.bed": "have no genotypes here",
    "scan --out new --fit nowhere": "no finished fit",
    f"run --out out {OTHER}": "holds another analysis",
    f"run --out out --genotypes study.bed {MODEL} --min-mac 9": "holds another analysis",
    f"run --out out --overwrite {OTHER} --chr 9": "no chromosome '9'",
    f"run --out out --overwrite {OTHER} --extract unknown.txt": "none of its 1 variants",
    f"run --out new {OTHER} --condition rs0": "give --condition to the `bcmap scan`",
    f"fit --out out --overwrite {OTHER} --kinship-extract unknown.txt": "none of its 1 variants",
    f"fit --out out --overwrite {OTHER} --covariates copy": "follows exactly from the covariates",
    f"fit --out new {OTHER} --kinship-model single --pcs 2": "--pcs does not apply",
    f"fit --out new {OTHER} --store out/genotypes.zarr": "holds other genotypes",
    "merge out out --out new": "overlap",
    "merge out --out out": "one of the parts",
    "import other.bed --store out/genotypes.zarr": "holds other genotypes",
    "import other.bed --pheno unknown.txt --store new": "unknown.txt",
    "append other.bed --store out/genotypes.zarr": "already",
    "export --out out --format gwas-ssf": "--genome-assembly",
    "export --out out --format regenie --traits height --to new": "no 'height'",
    "report --out new": "no finished scan",
    "info new": "new",
    f"{HERITABILITY} --genotypes study.bed --trait height --out out": "height",
    f"{HERITABILITY} --genotypes other.bed --trait trait3 --out out": "holds another estimate",
    f"{EFFECT} --exposure trait3": "trait3",
    "simulate --out . --samples 30": "--overwrite",
    "demo --out out": "holds another analysis",
}

AFTER_THE_IMPORT = {
    f"run --out out --overwrite --genotypes rare.bed {MODEL}": "relatedness cannot be estimated",
    f"fit --out out --overwrite {OTHER} --max-self-kinship 0.1": "Fewer than 10 samples",
    "scan --out out --overwrite --genotypes wrong.vcf": "wrong.vcf",
}


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    root, source = tmp_path_factory.mktemp("refusals"), study.source
    study.write(root)
    table = study.phenotypes.assign(copy=study.phenotypes["trait3"])
    table.to_csv(root / "phenotypes.tsv", sep="\t", index=False, na_rep="NA")
    source.take_variants(slice(0, 900)).write(root / "other")
    source.take_samples(np.arange(len(source.samples) // 2)).write(root / "half")
    rare = np.zeros((50, len(source.samples)))
    rare[:, :3] = 1
    replace(source.take_variants(slice(0, 50)), counts=rare).write(root / "rare")
    header = "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *source.samples.id])
    lines = [f"1\t{k}\tv{k}\tA\tG\t.\t.\t.\tDS" + f"\t{k}" * len(source.samples) for k in range(1, 4)]
    declared = '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">'
    (root / "wrong.vcf").write_text("\n".join(["##fileformat=VCFv4.2", declared, header, *lines, ""]))
    (root / "unknown.txt").write_text("rs0\n")
    data = {"genotypes": root / "study.bed", "pheno": root / "phenotypes.tsv"}
    bcmap.fit(bcmap.Model(**data, traits="trait1,trait3", kinship_model="sparse"), out=root / "out")
    bcmap.scan(root / "out", genotypes=source.take_variants(slice(0, 300)).write(root / "first"))
    bcmap.estimate_heritability(bcmap.Heritability(**data, trait="trait3", method="he"), out=root / "out")
    yield root
    shutil.rmtree(root)


@pytest.mark.parametrize("line", REFUSED | AFTER_THE_IMPORT)
def test_a_refused_command_changes_nothing(folder, cli, monkeypatch, line):
    monkeypatch.chdir(folder)
    before, outcome = snapshot(folder), cli(*shlex.split(line))
    assert outcome.status == 1, outcome.err
    assert (REFUSED | AFTER_THE_IMPORT)[line] in " ".join(outcome.err.split())
    after = snapshot(folder)
    changed = {str(name) for name in before | after if before.get(name, 0) != after.get(name, 0)}
    assert changed <= ({"out/bcmap.log"} if line in AFTER_THE_IMPORT else set())


def test_every_command_is_among_them():
    commands = {one.name or one.callback.__name__ for one in app.registered_commands}
    assert {line.split()[0] for line in REFUSED} == commands
