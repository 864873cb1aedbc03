"""Azure Blob Storage for tests: Microsoft's emulator Azurite on loopback. `make test` installs it if there is npm."""

import base64
import hmac
import os
import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.support.buckets import point_at, send

ACCOUNT, ACCOUNT_KEY = "dummyaccount", base64.b64encode(b"a dummy key of thirty-two bytes.").decode()
_EXPIRY, _VERSION = "2099-01-01T00:00:00Z", "2019-12-12"


def signature(container, permissions="racwdl"):
    """A shared access signature for the container at this URL."""
    resource = f"/blob/{ACCOUNT}/{container.removeprefix('az://')}"
    text = "\n".join([permissions, "", _EXPIRY, resource, "", "", "", _VERSION, "c", *[""] * 6])
    return _signed(text, sp=permissions, sr="c")


def _signed(text, **fields):
    digest = base64.b64encode(hmac.digest(base64.b64decode(ACCOUNT_KEY), text.encode(), "sha256"))
    return urlencode(fields | {"se": _EXPIRY, "sv": _VERSION, "sig": digest})


def _program():
    installed = Path(sys.prefix, "azurite", "node_modules", ".bin")
    if not shutil.which("node"):
        pytest.skip("Azure's emulator needs Node.js")
    if not (program := shutil.which("azurite-blob", path=f"{installed}{os.pathsep}{os.environ['PATH']}")):
        pytest.skip("needs Azurite, which `make test` installs with npm")
    return program


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    """The endpoint of a server that keeps its data in memory and sends no telemetry."""
    command = [_program(), "--blobHost", "127.0.0.1", "--blobPort", "0", "--disableTelemetry", "--inMemoryPersistence"]
    command += ["--skipApiVersionCheck", "--silent"]
    variables = {"PATH": os.environ["PATH"], "AZURITE_ACCOUNTS": f"{ACCOUNT}:{ACCOUNT_KEY}"}
    folder = tmp_path_factory.mktemp("azurite")
    with subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.PIPE, text=True) as process:
        try:
            listening = (re.search(r"listens on (http://127.0.0.1:\d+)", line) for line in process.stdout)
            found = next(filter(None, listening), None)
            assert found, "Azurite did not start"
            yield found[1]
        finally:
            process.kill()


@pytest.fixture
def container(azurite, monkeypatch):
    """The URL of an empty container, with the environment set to reach it with the account's key."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    text = "\n".join([ACCOUNT, "cw", "b", "c", "", _EXPIRY, "", "", _VERSION, ""])
    to_create = _signed(text, sp="cw", ss="b", srt="c")
    assert send(azurite, "PUT", f"/{ACCOUNT}/{name}?restype=container&{to_create}")[0] == 201
    point_at(monkeypatch, azurite)
    monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", f"{azurite}/{ACCOUNT}")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", ACCOUNT_KEY)
    return f"az://{name}"
