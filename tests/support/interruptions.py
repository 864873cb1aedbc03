"""`bcmap` processes that are killed, or meet a full disk, at a chosen write.

Run as a script, this is a parent that loads everything once and then forks a process for each command. The parent
never reaches a bucket, because obstore's threads would not survive a fork.
"""

import errno
import hashlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import traceback
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import obstore

from bcmap_storage.locations.base import LocalLocation
from bcmap_storage.locations.buckets.clients import client
from bcmap_storage.locations.buckets.location import BucketLocation
from tests.support.studies import content


@dataclass(frozen=True)
class Ending:
    """`steps` are the writes and removals that the command began, such as "write out/analysis.json"."""

    status: int
    err: str
    steps: list[str]


@contextmanager
def forking_parent(warm_up):
    """Yields `run(arguments, root, fault, at)`, where `fault` strikes at the first step that is in `at`.

    Faults are "kill" (before the step), "kill midway" and "full". The parent itself runs the commands `warm_up`.
    """
    single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, json.dumps(warm_up)]
    with subprocess.Popen(
        command, env=os.environ | single | {"PYTHONPATH": os.pathsep.join(sys.path)}, **pipes
    ) as parent:

        def run(arguments, root, fault=None, at=()):
            request = [arguments, str(root), fault, list(at), dict(os.environ) | single]
            print(json.dumps(request), file=parent.stdin, flush=True)
            return Ending(*json.loads(parent.stdout.readline()))

        yield run


def digests(root):
    """The MD5 of the `content` of every object below a `Location`. S3 gives it as a small object's tag."""
    if root.is_remote:
        entries = obstore.list(client(root.scheme, root.bucket), root.key).collect()
        tags = {entry["path"].removeprefix(f"{root.key}/"): entry["e_tag"].strip('"') for entry in entries}
        return tags | {name: hashlib.md5(content(root / name)).hexdigest() for name in tags if name.endswith(".gz")}
    files = (path for path in root.path.rglob("*") if path.is_file())
    return {str(path.relative_to(root.path)): hashlib.md5(content(path)).hexdigest() for path in files}


class _Saboteur:
    """Lists a process's steps in `journal`. Saving the log and renewing a lease go by the clock, and are no steps.

    Nor are those in a temporary folder.
    """

    def __init__(self, root, fault, at, journal):
        self.root, self.fault, self.at, self.journal, self.full = root, fault, set(at), journal, False

    def strikes(self, verb, location):
        if (
            location.name == "bcmap.log"
            or ".unfinished" in str(location)
            or not str(location).startswith(str(self.root))
        ):
            return False
        step = f"{verb} {str(location).removeprefix(f'{self.root}/')}"
        os.write(self.journal, f"{step}\n".encode())
        if step in self.at and self.fault == "kill":
            _die()
        return step in self.at

    def install(self):
        writer, upload = LocalLocation.writer, BucketLocation._upload

        @contextmanager
        def faulty_writer(location):
            struck = self.strikes("write", location) or self.full
            with writer(location) as file:
                yield file
                if struck:
                    file.truncate(file.tell() // 2)
                    if self.fault != "full":
                        _die()
                    self.full = True
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        def faulty_upload(location, file):
            """An upload is whole or nothing, so midway means that its reply is never seen."""
            struck = self.strikes("write", location)
            upload(location, file)
            if struck:
                _die()

        LocalLocation.writer, BucketLocation._upload = faulty_writer, faulty_upload
        for kind in (LocalLocation, BucketLocation):
            kind.delete = self._faulty(kind.delete)

    def _faulty(self, delete):
        def faulty_delete(location):
            if self.strikes("remove", location) and self.fault != "full":
                names = sorted(digests(location))
                for name in random.Random(0).sample(names, len(names) // 2):
                    delete(location / name)
                _die()
            delete(location)

        return faulty_delete


def _die():
    os.kill(os.getpid(), signal.SIGKILL)
    signal.pause()


def _shrink():
    """Give a small study several shards and tiles and the screen of a large one, and spare drawing the figures."""
    import bcmap.report
    from bcmap.kinship import grm, models
    from bcmap_storage.locations import durability
    from bcmap_storage.store import shards

    durability._sync = lambda _: None  # What a killed process wrote stays, synced or not.
    shards._MAX_SHARD_VARIANTS, grm.TILE_SAMPLES, models._MATRIX_SAMPLES = 512, 128, 0
    bcmap.report.write_report = lambda out: (out / "report.html").write(content(out / "variants.tsv.gz")[:1000])


def _bcmap(arguments):
    from bcmap.cli import main

    sys.argv = ["bcmap", *arguments]
    try:
        main()
    except SystemExit as stop:
        return stop.code or 0
    return 0


def _serve():
    import logging

    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    _shrink()
    for arguments in json.loads(sys.argv[1]):
        _bcmap(arguments)
        logging.getLogger("bcmap").handlers.clear()
    for line in sys.stdin:
        arguments, root, fault, at, environment = json.loads(line)
        with tempfile.TemporaryDirectory() as scratch:
            err, journal = Path(scratch, "err"), Path(scratch, "journal")
            if not (child := os.fork()):
                status = 99
                try:
                    os.environ.clear()
                    os.environ.update(environment)
                    os.dup2(os.open(err, os.O_WRONLY | os.O_CREAT), 2)
                    _Saboteur(root, fault, at, os.open(journal, os.O_WRONLY | os.O_CREAT | os.O_APPEND)).install()
                    status = _bcmap(arguments)
                except BaseException:
                    traceback.print_exc()
                finally:
                    with suppress(OSError):
                        sys.stderr.flush()
                    os._exit(status)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            print(json.dumps([status, err.read_text(), journal.read_text().splitlines()]), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
