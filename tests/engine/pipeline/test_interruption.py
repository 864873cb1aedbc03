"""A command that is killed, or meets a full disk, leaves nothing that looks finished, and a rerun makes up for it.

Each outcome is compared, object by object and byte by byte, with that of the same commands left in peace.
"""

import random
import shutil
import signal
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from bcmap.results.folder import OutputFolder
from bcmap_storage.locations import locate
from bcmap_storage.store.manifest import versions
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from tests.support.buckets import Proxy, bucket, point_at, s3_server  # noqa: F401
from tests.support.interruptions import digests, forking_parent
from tests.support.studies import SERIAL, flags

COMMANDS = ("import", "append", "fit", "scan", "replace")
STAGES = ("import", "append", "kinship", "fit", "scan", "replace")
RESULTS = ("out/results.zarr", "out/sets.tsv", "out/variants.tsv.gz")
# A file that readers take for a sign, and all that must then be whole.
PROMISES = {
    "out/null_model.json": ("out/null_model",),
    "out/sets.tsv": ("out/null_model", "out/sets.tsv"),
    "out/variants.tsv.gz": ("out/null_model", "out/variants.tsv.gz"),
    "out/results.zarr/zarr.json": ("out/null_model", *RESULTS[:2]),
    "out/report.html": ("out/null_model", "out/report.html", *RESULTS),
}


def arguments_of(command, files, root):
    store, out = f"{root}/store", f"{root}/out"
    model = {"genotypes": store, "covariates": ["age"], "sets": f"{files}/sets.tsv", "out": out}
    changes = {"pheno": f"{files}/second.tsv", "withdraw": f"{files}/withdrawn.txt", "refresh_frequencies": True}
    return {
        "import": ["import", f"{files}/first.bed", *flags(store=store, pheno=f"{files}/first.tsv")],
        "append": ["append", f"{files}/second.bed", *flags(store=store, **changes)],
        "fit": ["fit", *flags(**model, traits=["a", "c"])],
        "scan": ["scan", *flags(out=out)],
        "replace": ["run", *flags(**model, traits=["c"], kinship_model="sparse", overwrite=True)],
    }[command] + ["--threads", "1"]


def lasting(found):
    """Without the files that hold the folder's path or the time, a hint about what to reuse, and the store's lock.

    A rerun that finds all done takes no lock, and so leaves a dead one.
    """
    varying = "out/analysis.json", "out/bcmap.log", "store/derived/families.json", "store/lock.", "store/lease."
    return {name: digest for name, digest in found.items() if not name.startswith(varying)}


def below(found, prefixes):
    return {name: digest for name, digest in found.items() if name.startswith(prefixes) and ".unfinished" not in name}


@dataclass
class History:
    """The commands run in peace: each one's steps, and the objects and a copy of the folder before and after it."""

    run: object
    files: Path
    root: Path
    steps: dict
    states: list

    def __call__(self, command, root, fault=None, at=()):
        return self.run(arguments_of(command, self.files, root), root, fault, at)

    def restore(self, command):
        """The folder as it was before `command`."""
        shutil.rmtree(self.root)
        shutil.copytree(self.files / f"before-{command}", self.root)
        return locate(self.root)

    def points(self, stage, how_many, seed, verb=""):
        """Seeded steps of a stage in their order, each with all the steps that follow it."""
        steps = self.steps[command_of(stage)]
        probe = "write store/derived/zarr.json"  # If it fails, the store counts as read-only and the fit goes on.
        chosen = [k for k, step in enumerate(steps) if step.startswith(verb) and step != probe]
        if stage in ("kinship", "fit"):
            chosen = [k for k in chosen if ("derived" in steps[k]) == (stage == "kinship")]
        return [steps[k:] for k in sorted(random.Random(f"{stage} {seed}").sample(chosen, how_many))]

    def check_between(self, command, root):
        found, number = digests(root), COMMANDS.index(command)
        states = self.states[number : number + 2]
        promises = dict(PROMISES)
        if command in ("import", "append"):
            newest = max(below(states[1], "store/manifests"))
            promises[newest] = ("store/",)
            assert below(states[0], "store/").items() <= found.items()
        for sign in promises.keys() & found.keys():
            assert below(found, promises[sign]) in [below(state, promises[sign]) for state in states], sign
        if OutputFolder(root / "out").is_finished("scan"):
            assert below(found, RESULTS) in [below(state, RESULTS) for state in states]
        if "out/analysis.json" in found and "out/null_model.zarr/zarr.json" in found:
            assert b"Fingerprints" in (root / "out" / "bcmap.log").read()
        if not root.is_remote and versions(root / "store"):
            verify_store(Store.open(root / "store"), SERIAL)

    def check_rerun(self, command, root, spare=()):
        """Further objects may be below `spare`."""
        ending = self(command, root)
        assert ending.status == 0, ending.err
        found, expected = lasting(digests(root)), self.states[COMMANDS.index(command) + 1]
        assert {name: one for name, one in found.items() if name in expected or not name.startswith(spare)} == expected
        assert verify_store(Store.open(root / "store"), SERIAL) > 30
        return ending


def command_of(stage):
    return "fit" if stage == "kinship" else stage


@pytest.fixture(scope="module")
def history(study, tmp_path_factory):
    files, root = tmp_path_factory.mktemp("files"), tmp_path_factory.mktemp("root")
    study.write(files)
    table = study.phenotypes.rename(
        columns=dict(zip([*study.traits, study.covariates[0]], [*"abc", "age"], strict=True))
    )
    for name, members in (("first", np.arange(229)), ("second", np.arange(229, 336))):
        study.source.take_samples(members).take_variants(np.arange(1000)).write(files / name)
        table.iloc[members].to_csv(files / f"{name}.tsv", sep="\t", index=False, na_rep="NA")
    (files / "withdrawn.txt").write_text(f"{study.source.samples.id[7]}\n")
    with forking_parent([arguments_of(command, files, files / "warm") for command in COMMANDS]) as run:
        history = History(run, files, root, {}, [{}])
        for command in COMMANDS:
            shutil.copytree(root, files / f"before-{command}")
            ending = history(command, root)
            assert ending.status == 0, ending.err
            history.steps[command] = list(dict.fromkeys(ending.steps))
            history.states.append(lasting(digests(locate(root))))
        yield history


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(("fault", "how_many"), [("kill", 2), ("kill midway", 2), ("full", 1)])
def test_on_disk(history, stage, fault, how_many):
    command = command_of(stage)
    for at in history.points(stage, how_many, fault, "write" if fault == "full" else ""):
        root = history.restore(command)
        ending = history(command, root, fault, at)
        if fault == "full":
            name = at[0].removeprefix("write ")
            assert ending.status == 1
            assert f"{name}: cannot write: No space left on device" in ending.err
            assert not [name for name in digests(root) if ".unfinished" in name]
        else:
            assert ending.status == -signal.SIGKILL, ending.err
        history.check_between(command, root)
        history.check_rerun(command, root)


@pytest.mark.parametrize("command", COMMANDS[:4])
def test_killed_while_publishing(history, command):
    """The last steps of each command, and those about the table, where it matters what appears first."""
    steps = history.steps[command]
    for step in [step for step in steps[:-2] if ".tsv" in step] + steps[-2:]:
        root = history.restore(command)
        assert history(command, root, "kill midway", [step]).status == -signal.SIGKILL
        history.check_between(command, root)
        history.check_rerun(command, root)


def test_in_a_bucket(history, bucket, s3_server, monkeypatch):
    """Requests are slow, so one study suffers it all: in each stage four kills, and then a bucket that is full."""
    root, faults = locate(bucket) / "study", cycle(["kill", "kill midway"])
    for command in COMMANDS[:4]:
        stages = [stage for stage in STAGES if command_of(stage) == command]
        points = sorted((at for stage in stages for at in history.points(stage, 5, "bucket", "write")), key=len)[::-1]
        for number, at in enumerate(points):
            if number % 5 == 2:
                with Proxy(s3_server) as full, monkeypatch.context() as patch:
                    point_at(patch, full.endpoint)
                    names = tuple(step.split()[1] for step in at)
                    full.refuse = lambda method, target, names=names: method == "PUT" and target.endswith(names) and 403
                    ending = history(command, root)
                assert ending.status == 1 and f"Error: {root}/" in ending.err
            else:
                ending = history(command, root, next(faults), at)
                assert ending.status == -signal.SIGKILL, ending.err
            history.check_between(command, root)
        history.check_rerun(command, root)


def test_a_resumed_command_keeps_what_was_finished(history):
    for command, piece, first in (("import", "calls/c.", "c.0.0"), ("scan", "work/variants-", "variants-0.json")):
        steps = [step for step in history.steps[command] if piece in step and step.endswith(first[-2:])]
        root = history.restore(command)
        killed = history(command, root, "kill", steps[-1:])
        finished = set(killed.steps[:-1]).intersection(steps)
        assert finished
        assert not finished.intersection(history.check_rerun(command, root).steps)


@pytest.mark.parametrize("step", ["remove out/work", "remove out/results.zarr", "remove out/null_model.zarr"])
def test_going_back_to_an_analysis_that_was_half_removed(history, step):
    root = history.restore("scan")
    assert history("scan", root, "kill", ["write out/sets.tsv"]).status == -signal.SIGKILL
    assert history("replace", root, "kill midway", [step]).status == -signal.SIGKILL
    history.check_between("replace", root)
    assert history("fit", root).status == 0
    history.check_rerun("scan", root, "store/derived/")  # The other analysis's kinship comes before any removal.


@pytest.mark.parametrize("name", ["results.zarr/zarr.json", "variants.tsv.gz"])
def test_going_back_to_results_that_were_about_to_be_removed(history, name):
    root = history.restore("replace")
    assert history("replace", root, "kill", [f"remove out/{name}"]).status == -signal.SIGKILL
    history.check_between("replace", root)
    history.check_rerun("scan", root, "store/derived/")


def test_pieces_that_were_damaged_between_two_runs_are_made_again(history):
    root = history.restore("scan")
    history("scan", root, "kill", ["write out/sets.tsv"])
    out = root / "out"
    (out / "results.zarr" / "chi2" / "c.0").delete()
    (out / "work" / "variants-1.gz").write(b"")
    (out / "work" / "variants-2.gz").write((out / "work" / "variants-2.gz").read()[:-20])
    (out / "work" / min((out / "work").children())).write(b"{")
    assert "3 finished parts of the scan are missing or damaged" in history.check_rerun("scan", root).err
