"""`bcmap.log`, which is saved as a run goes on, so that a killed run leaves nearly all of it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bcmap.errors import BcmapError
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm

_SAVE_SECONDS = 2.0


class LogFile:
    """Adds `lines`, a list that grows, to the file at `where`, once it has started and `wanted` is true."""

    def __init__(self, where: Location, lines: list[str], wanted: Callable[[], bool]) -> None:
        self._where, self._lines, self._wanted = where, lines, wanted
        self._earlier: bytes | None = None
        self._saved, self._saving, self._started = 0, threading.Lock(), False

    def start(self) -> None:
        self._started = True
        self.save()

    def save(self) -> None:
        """Objects cannot be appended to, so write it whole. A full disk is better reported by another write."""
        with self._saving, suppress(BcmapError, OSError):
            lines = list(self._lines)
            if len(lines) == self._saved or (self._earlier is None and not (self._started and self._wanted())):
                return
            if self._earlier is None:
                self._earlier = self._where.read() if self._where.is_file() else b""
            confirm(self._where)
            self._where.write(self._earlier + "\n".join([*lines, ""]).encode(errors="replace"))
            self._saved = len(lines)

    @contextmanager
    def kept_up(self) -> Iterator[None]:
        ended = threading.Event()

        def keep_saving() -> None:
            while not ended.wait(_SAVE_SECONDS):
                self.save()

        thread = threading.Thread(target=keep_saving, name="bcmap-log", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self.save()
