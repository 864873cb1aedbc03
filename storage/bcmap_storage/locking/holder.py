"""The process that holds a lock, described so that another can name it and tell whether it still runs."""

import json
import os
import socket
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Holder:
    """`machine` is equal only where process numbers mean the same. `beat` counts the renewals of a lease."""

    host: str
    machine: str
    pid: int
    since: str
    token: str
    beat: int = 0

    @classmethod
    def this_process(cls) -> "Holder":
        since = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
        return cls(socket.gethostname(), _machine(), os.getpid(), since, uuid.uuid4().hex)

    @classmethod
    def parse(cls, data: bytes) -> "Holder | None":
        try:
            document = json.loads(data)
            return cls(**{name: kind(document[name]) for name, kind in cls.__annotations__.items()})
        except (ValueError, TypeError, KeyError):
            return None

    def serialised(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}, since {self.since}"

    def is_gone(self) -> bool:
        """Whether it is certain that the process has ended."""
        if self.machine != _machine():
            return False
        try:
            return bool(psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE)
        except psutil.Error as error:
            return isinstance(error, psutil.NoSuchProcess)


def _machine() -> str:
    """Containers can share a host name and yet number their processes apart."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}:{Path('/proc/self/ns/pid').stat().st_ino}"
    return f"{socket.gethostname()}:{psutil.boot_time():.0f}"
