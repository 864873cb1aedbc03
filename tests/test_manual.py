"""The manual: its commands run as written, its names are real, and its links resolve.

The tutorial always runs on a simulated stand-in for its data. It also runs on the real mice, and is held to the output
that it quotes, if Debian's gemma-doc is installed or BCMAP_TUTORIAL_DATA names that package's `example` folder.
"""

import ast
import gzip
import importlib
import inspect
import os
import re
import shlex
import subprocess
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from bcmap.cli.commands import app
from tests.support.studies import read_tsv, small_study

ROOT = Path(__file__).resolve().parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = "usr/share/doc/gemma/example"
MICE = Path(os.environ.get("BCMAP_TUTORIAL_DATA", f"/{EXAMPLE}")).resolve()
COMMANDS = typer.main.get_command(app).commands
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<fenced>.*?)^```$|(?<=\n\n)(?P<indented>(?:    [^\n]*\n)+)", re.M | re.S)
NUMBER = re.compile(r"(-?\d+\.\d+)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(text):
    """Each code block's language and code. An indented block has no language."""
    return [(match["language"] or "", match["fenced"] or match["indented"]) for match in BLOCK.finditer(text)]


def lines_of(code):
    return [line.strip() for line in code.replace("\\\n", " ").splitlines()]


def command_lines(text):
    """The words of each bcmap command, in a block or between backticks."""
    lines = [line for language, code in blocks(text) if language in ("", "sh") for line in lines_of(code)]
    lines += re.findall(r"`([^`]+)`", BLOCK.sub("", text))
    return [shlex.split(line, comments=True) for line in lines if re.match(r"bcmap\s", line)]


def flags_of(command):
    return {"--help", *(name for option in command.params for name in (*option.opts, *option.secondary_opts))}


def flags_in(text):
    return re.findall(r"(?<![\w-])--[a-zA-Z][\w-]*", text)


def unknown_words(text):
    unknown = []
    for _, name, *arguments in command_lines(text):
        if name in COMMANDS:
            unknown += [flag for flag in flags_in(" ".join(arguments)) if flag not in flags_of(COMMANDS[name])]
        elif name not in ("COMMAND", "--help", "--version"):
            unknown.append(name)
    return unknown


def unknown_names(code):
    """The attributes, imports and keyword arguments that the code wrongly expects of bcmap."""
    nodes = list(ast.walk(ast.parse(code)))
    known, unknown = {"bcmap": importlib.import_module("bcmap")}, []
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "bcmap":
            module = importlib.import_module(node.module)
            unknown += [alias.name for alias in node.names if alias.name not in module.__all__]
            known |= {alias.asname or alias.name: getattr(module, alias.name, None) for alias in node.names}
    known |= {f"bcmap.{name}": getattr(known["bcmap"], name) for name in known["bcmap"].__all__}
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "bcmap" and ast.unparse(node) not in known:
            unknown.append(node.attr)
        if isinstance(node, ast.Call) and (function := known.get(ast.unparse(node.func))):
            parameters = inspect.signature(function).parameters
            unknown += [keyword.arg for keyword in node.keywords if keyword.arg and keyword.arg not in parameters]
    return unknown


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(text):
    return re.findall(r"\]\((?!\w+:)([^)\s]+)\)", BLOCK.sub("", text))


def broken_links(text, page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    return [link for link in links(text) if not resolves(link)]


@each_page
def test_commands_and_their_flags_are_real(page):
    assert unknown_words(page.read_text("utf-8")) == []


@each_page
def test_python_blocks_compile_and_use_real_names(page):
    programs = [code for language, code in blocks(page.read_text("utf-8")) if language == "python"]
    assert [name for code in programs for name in unknown_names(code)] == []


@each_page
def test_links_resolve(page):
    assert broken_links(page.read_text("utf-8"), page) == []


def test_the_checks_find_mistakes():
    text = "Try `bcmap sacn`.\n\n    bcmap report --out a \\\n        --traits b\n\n```sh\nbcmap run --trait=a\n```\n"
    assert unknown_words(text) == ["--traits", "--trait", "sacn"]
    code = "from bcmap.simulation import Genome, Gnome\nbcmap.go()\nbcmap.Tests(set=1)\nGenome(size=1)"
    assert sorted(unknown_names(code)) == ["Gnome", "go", "set", "size"]
    text = "[a](#limits) [b](#none) [c](docs/none.md) [d](docs/method.md#none) [e](https://example.org)"
    assert broken_links(text, README) == ["#none", "docs/none.md", "docs/method.md#none"]


def test_the_flags_offered_to_users_of_other_programs_are_real():
    rows = re.findall(r"^\|.*\|(.*)\|$", (ROOT / "docs" / "coming-from.md").read_text("utf-8"), re.M)
    offered = set(flags_in(" ".join(rows)))
    assert len(offered) > 20
    assert offered <= set().union(*map(flags_of, COMMANDS.values()))


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(README.read_text("utf-8")))


def test_extras_and_make_targets_are_real():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    extras = {name for names in re.findall(r"(?:bcmap|'\.)\[([\w,]+)\]", text) for name in names.split(",")}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert extras and extras <= set(project["optional-dependencies"])
    targets = set(re.findall(r"(?:^    |`)make (\w+)[ `\n]", text, re.M))
    assert targets and targets <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text("utf-8"), re.M))


def test_the_readme_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = small_study(("binary", "quantitative"))
    names = dict(zip([*study.traits, *study.covariates], ["diabetes", "bmi", "age", "sex"], strict=True))
    replace(study, phenotypes=study.phenotypes.rename(columns=names)).write(tmp_path)
    regions = pd.read_csv("sets.tsv", sep="\t", header=None)
    regions[1] -= 1
    regions.to_csv("genes.bed", sep="\t", header=False, index=False)
    for _, *arguments in command_lines(README.read_text("utf-8")):
        outcome = cli(*arguments)
        assert outcome.status == 0, outcome.err
    for table in ("out/variants.tsv.gz", "out/sets.tsv"):
        assert read_tsv(table).neg_log_10_p_value.max() > 3


@pytest.fixture
def follow_tutorial(cli, capsys, tmp_path, monkeypatch):
    """Runs all that follows the download, on a folder of example files. Returns each quotation with the real output."""

    def shell(code):
        before, found, command = ("\n" + code).partition("\nbcmap ")
        printed = subprocess.run(["bash", "-euo", "pipefail", "-c", before], stdout=subprocess.PIPE, check=True).stdout
        printed = printed.decode()
        if found:
            first, *rest = lines_of(command)
            outcome = cli(*shlex.split(first))
            assert outcome.status == 0, outcome.err
            printed += outcome.out + outcome.err + shell("\n".join(rest))
        return printed

    def follow(example):
        monkeypatch.chdir(tmp_path)
        Path("package", EXAMPLE).parent.mkdir(parents=True)
        Path("package", EXAMPLE).symlink_to(example)
        install, download, *steps = blocks(TUTORIAL.read_text("utf-8"))
        assert "pip install" in install[1] and "apt-get download" in download[1]
        quotations, printed = [], ""
        for language, code in steps:
            if language == "text":
                quotations.append((code, printed))
            elif language == "python":
                exec(code, {})
                printed = capsys.readouterr().out
            else:
                printed = shell(code)
        return quotations

    return follow


def write_stand_in(folder):
    """Simulated files with the mice's names, columns and quirks. The planted variant has their top variant's name."""
    study = small_study(("quantitative", "quantitative"))
    study.source.write(folder / "study")
    bim, fam = (pd.read_csv(folder / f"study.{end}", sep=r"\s+", header=None, dtype=str) for end in ("bim", "fam"))
    bim[0] = bim[0].replace({"1": "17", "X": "19"})
    bim[3] = np.where(bim.index % 7 == 0, -9, 100_000 * (bim.groupby(0).cumcount() + 1))
    bim.loc[40, 1] = "rs13459151"
    traits = study.phenotypes[study.traits]
    fam[[5, 6, 7, 8, 9, 10]] = np.nan
    fam[[5, 10]] = ((traits - traits.mean()) / traits.std()).to_numpy()
    for end, table in (("bim", bim), ("fam", fam)):
        table.to_csv(folder / f"mouse_hs1940.{end}.gz", sep="\t", header=False, index=False, na_rep="NA")
    (folder / "mouse_hs1940.bed.gz").write_bytes(gzip.compress((folder / "study.bed").read_bytes()))


def test_the_tutorial_runs_on_a_stand_in(follow_tutorial, tmp_path_factory):
    example = tmp_path_factory.mktemp("example")
    write_stand_in(example)
    follow_tutorial(example)
    variants = read_tsv("out/variants.tsv.gz").set_index("variant_id")
    assert variants.neg_log_10_p_value["rs13459151"] > 3
    assert variants.base_pair_location.min() > 0
    assert read_tsv("out/sets.tsv").n_variants.sum() > 0.8 * len(variants)
    conditional = read_tsv("conditional/variants.tsv.gz").set_index("variant_id")
    assert "collinear" in conditional.note["rs13459151"]
    exported = pd.read_csv("out/export/high_CD8.regenie.gz", sep=" ", index_col="ID")
    assert exported.LOG10P["rs13459151"] == pytest.approx(variants.neg_log_10_p_high_CD8["rs13459151"])


def says(line, quoted):
    """Whether two lines agree, but for spacing and the last digits of decimals."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (line, quoted))
    return ours[::2] == theirs[::2] and np.allclose(np.double(ours[1::2]), np.double(theirs[1::2]), 0.02, 0.002)


@pytest.mark.skipif(
    "BCMAP_TUTORIAL_DATA" not in os.environ and not (MICE / "mouse_hs1940.bed.gz").exists(),
    reason="needs Debian's gemma-doc, or its example folder in BCMAP_TUTORIAL_DATA",
)
def test_the_tutorial_quotes_its_real_output(follow_tutorial):
    quotations = follow_tutorial(MICE)
    assert quotations
    lines = [(quoted, printed) for quotation, printed in quotations for quoted in quotation.splitlines()]
    wrong = [f"{a!r} is not in:\n{b}" for a, b in lines if not any(says(line, a) for line in b.splitlines())]
    assert not wrong, "\n".join(wrong)
