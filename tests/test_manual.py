"""The manual: its commands run as written, its names are real, its links resolve and its reference is current.

The guides' fenced blocks are run, and the flags of all commands are checked. The example on real mice needs Debian's
gemma-doc, or BCMAP_MICE to name where it was unpacked.
"""

import ast
import importlib
import inspect
import json
import os
import re
import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
import typer

from bcmap.cli.commands import app
from bcmap.simulation import demo_study
from tests.support.studies import read_tsv

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
MICE = Path(os.environ.get("BCMAP_MICE", "/")).resolve()
COMMANDS = typer.main.get_command(app).commands
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<fenced>.*?)^```$|(?<=\n\n)(?P<indented>(?:    [^\n]*\n)+)", re.M | re.S)
# bash hands each bcmap command to the test's own process, which has the libraries and kernels loaded already.
HAND_OVER = r"""bcmap() { printf '%q ' @bcmap "$@"; echo; read -r _; }"""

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


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("tools/*/*.md"))], ids=lambda page: page.name)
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


def test_other_files_name_real_pages():
    files = [path for top in ("engine", "storage", "tests", "tools", "examples") for path in (ROOT / top).rglob("*.py")]
    texts = [path.read_text("utf-8") for path in files if path != Path(__file__).resolve()]
    named = {name for text in texts for name in re.findall(r"docs/([\w-]+\.md)", text)}
    assert named and named <= {page.name for page in PAGES}


def test_the_reference_is_current():
    generator = runpy.run_path(ROOT / "tools" / "make_reference.py")
    page = generator["PAGE"].read_text("utf-8")
    assert page == generator["page"](), "Run `python tools/make_reference.py`."
    assert set(flags_in(" ".join(set().union(*map(flags_of, COMMANDS.values()))))) <= set(flags_in(page))
    with pytest.raises(ValueError, match="unexplained"):
        list(generator["table"]("new.tsv", [generator["Column"]("unexplained")], {}))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all pages, as a reader has, with the study that `bcmap demo` leaves. That command has its own test."""
    folder = tmp_path_factory.mktemp("manual")
    demo_study().write(folder / "demo" / "study")
    return folder


@pytest.fixture
def follow(cli, folder, monkeypatch):
    """Runs a page's fenced blocks, but for the recipe that needs a cluster."""
    monkeypatch.chdir(folder)

    def shell(code):
        script, pipe = ["bash", "-euo", "pipefail", "-c", f"{HAND_OVER}\n{code}"], subprocess.PIPE
        with subprocess.Popen(script, stdin=pipe, stdout=pipe, text=True) as bash:
            for line in bash.stdout:
                if line.startswith("@bcmap "):
                    if (arguments := shlex.split(line)[1:]) != ["demo", "--out", "demo"]:
                        outcome = cli(*arguments)
                        assert outcome.status == 0, line + outcome.err
                    print(file=bash.stdin, flush=True)
        assert bash.returncode == 0

    def follow(page):
        for language, code in blocks((ROOT / page).read_text("utf-8")):
            if language == "sh":
                shell(code)
            elif language == "python" and "SLURMCluster" not in code:
                exec(code, {})

    return follow


def variants(out):
    return read_tsv(f"{out}/variants.tsv.gz").set_index("variant_id")


def truth(study):
    return json.loads(Path(study, "truth.json").read_text())


def finds_what_was_planted(out, study):
    planted = [variant["id"] for variant in truth(study)["variants"]]
    return planted and (variants(out).neg_log_10_p_omnibus[planted] > 7.3).all()


def test_the_array_study_and_the_readme(follow):
    follow("docs/array-study.md")
    follow("README.md")
    assert finds_what_was_planted("out", "demo/study")
    assert set(read_tsv("out/loci.tsv").variant_id) >= {"snp1453", "snp4253", "snp8653"}
    assert "collinear" in variants("conditional").note["snp1453"]
    assert Path("out/export/diabetes.regenie.gz").is_file()
    follow("docs/findings.md")
    assert [len(list(Path("out/export").glob(f"cholesterol.*.{end}"))) for end in ("z.tsv", "ld.gz")] == [1, 1]


def test_the_biobank(follow):
    follow("docs/biobank.md")
    assert finds_what_was_planted("all", "cohort")
    assert Path("fit/predictor.tsv.gz").is_file()


def test_the_exomes(follow):
    follow("docs/exomes.md")
    genes = read_tsv("genes/genes.tsv").set_index("gene").neg_log_10_p_value
    assert genes.idxmax() == truth("exome")["sets"][0]["name"] and genes.max() > 5.6


def test_many_traits(follow):
    follow("docs/many-traits.md")
    assert finds_what_was_planted("joint", "phenome")
    assert truth("phenome")["variants"][0]["id"] in set(read_tsv("phewas/hits.tsv").variant_id)


def test_new_samples(follow):
    follow("docs/cloud.md")
    assert [variants(f"growing/{name}").n.max() for name in ("first", "second")] == [400, 440]


def test_other_analyses(follow):
    follow("docs/other-analyses.md")
    assert 0.3 < json.loads(Path("reml/heritability.json").read_text())["h2"] < 0.8
    assert variants("liability").neg_log_10_p_value.idxmax() == "snp1453"
    assert Path("effect/effect.json").is_file()


def test_python(follow):
    follow("docs/python.md")
    assert finds_what_was_planted("python", "study")


@pytest.mark.skipif(not (MICE / "usr/share/doc/gemma/example").is_dir(), reason="needs Debian's gemma-doc")
def test_the_mice(follow):
    Path("package").symlink_to(MICE)
    follow("docs/coming-from.md")
    table = read_tsv("mice/variants.tsv.gz")
    top = table.loc[table.neg_log_10_p_omnibus.idxmax()]
    assert str(top.chromosome) == "17" and top.neg_log_10_p_CD8 > 7.3 > top.neg_log_10_p_MCH
    assert table.neg_log_10_p_value[table.base_pair_location == 0].notna().any()
