"""Fixtures for all tests. `studies.py` has the plain helpers and `reference.py` the published method."""

import logging
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from bcmap.cli import main
from tests.support.studies import small_study

OUTSIDE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The matrices are small, and parallel test processes would fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """The tests write very many small files, which need not survive a power cut. `test_durability.py` undoes this."""
    with mock.patch("bcmap_storage.locations.durability._sync", lambda _: None):
        yield


@pytest.fixture(scope="session")
def outside_data():
    """A function that gives a folder of ../shared/data, or skips the test."""

    def folder(name):
        if not (OUTSIDE_DATA / name).is_dir():
            pytest.skip(f"needs the outside data set ../shared/data/{name}")
        return OUTSIDE_DATA / name

    return folder


@pytest.fixture(scope="session")
def study():
    """Two binary traits and a quantitative one. Shared, so change only copies."""
    return small_study()


@pytest.fixture(scope="session")
def study_options(study, tmp_path_factory):
    """The options for `analyse` or `flags` that name the files of `study`. Shared, so change only copies."""
    return study.write(tmp_path_factory.mktemp("study"))


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the `bcmap` command in this process. What would be a traceback fails the test."""
    log = logging.getLogger("bcmap")

    def run(*arguments):
        handlers, level = list(log.handlers), log.level
        monkeypatch.setattr(sys, "argv", ["bcmap", *map(str, arguments)])
        capsys.readouterr()
        try:
            with pytest.raises(SystemExit) as stop:
                main()
        finally:
            log.handlers[:] = handlers
            log.setLevel(level)
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
