"""A lock for places where the operating system has none.

A lease is a folder of numbered claims, and the highest number holds it. The holder rewrites its claim every few
seconds. Another writer takes over by creating the next number once the claim has stopped changing, so no two clocks are
ever compared. The holder writes and then looks for a higher claim; the newcomer writes and then looks for a change in
the lower one. At least one of them therefore sees the other, and gives way.
"""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import replace

from bcmap_storage.errors import BcmapError, StoreError
from bcmap_storage.locations import Location
from bcmap_storage.locking.holder import Holder

log = logging.getLogger("bcmap.storage")

HEARTBEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0


def busy(root: Location, holder: Holder | None) -> StoreError:
    who = f" ({holder})" if holder else ""
    return StoreError(f"{root}: another bcmap is writing here{who}. Wait for it to end, or stop it, and run again.")


class Lease:
    """The right to write `root`, kept in `folder`."""

    def __init__(self, root: Location, folder: Location) -> None:
        self._root, self._folder, self._holder = root, folder, Holder.this_process()
        self._number, self._lost = 0, False
        self._renewed = 0.0, 0.0
        self._renewing, self._ended = threading.Lock(), threading.Event()
        self._heart = threading.Thread(target=self._beat, name="bcmap-lease", daemon=True)

    def acquire(self) -> None:
        while not self._try_to_claim():
            pass
        self._heart.start()

    def confirm(self, *, afresh: bool) -> None:
        """Raise unless the lease is still ours. Unless `afresh`, a recent renewal is proof enough."""
        age = max(now - then for now, then in zip(_clocks(), self._renewed, strict=True))
        if afresh or age > LEASE_SECONDS / 3:
            self._renew()
        if self._lost:
            raise StoreError(
                f"{self._root}: this run was silent for so long that another writer took over, so it has stopped "
                "without publishing its work. Run it again when the other has ended."
            )

    def release(self) -> None:
        self._ended.set()
        self._heart.join()
        with suppress(BcmapError, OSError):  # A claim that stays behind runs out.
            if self._is_ours(self._number):
                self._claim(self._number).delete()

    def _claim(self, number: int) -> Location:
        return self._folder / f"{number:06d}"

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self._folder.children() if name.isdigit())

    def _read(self, number: int) -> bytes | None:
        try:
            return self._claim(number).read()
        except FileNotFoundError:
            return None

    def _is_ours(self, number: int) -> bool:
        holder = Holder.parse(self._read(number) or b"")
        return holder is not None and holder.token == self._holder.token

    def _try_to_claim(self) -> bool:
        """False if the claims changed meanwhile."""
        last = max(self._numbers(), default=0)
        seen = self._read(last) if last else None
        if last and (seen is None or not self._outlast(last, seen)):
            return False
        self._number, self._renewed = last + 1, _clocks()
        # A request that was repeated because its reply got lost finds its own object.
        if not self._claim(self._number).create(self._holder.serialised()) and not self._is_ours(self._number):
            return False
        numbers = self._numbers()
        if numbers[-1:] != [self._number] or (last and self._read(last) != seen):
            self._claim(self._number).delete()
            return False
        for number in numbers[:-1]:
            self._claim(number).delete()
        return True

    def _outlast(self, number: int, seen: bytes) -> bool:
        """True once a claim is known to be dead, and False if it is withdrawn. One that is renewed refuses us."""
        holder = Holder.parse(seen)
        if holder is not None and holder.is_gone():
            return True
        log.info("%s is locked by %s. Waiting up to %.0f s for a sign of life.", self._root, holder, LEASE_SECONDS)
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 3)
            if (found := self._read(number)) is None:
                return False
            if found != seen:
                raise busy(self._root, Holder.parse(found))
        return True

    def _renew(self) -> None:
        with self._renewing:
            started = _clocks()
            self._lost = self._lost or not self._is_ours(self._number)
            if not self._lost:
                self._holder = replace(self._holder, beat=self._holder.beat + 1)
                self._claim(self._number).write(self._holder.serialised())
                self._lost = self._numbers()[-1:] != [self._number]
                self._renewed = started

    def _beat(self) -> None:
        while not self._ended.wait(HEARTBEAT_SECONDS):
            with suppress(BcmapError, OSError):  # `confirm` tries again before anything is published.
                self._renew()


def _clocks() -> tuple[float, float]:
    """The first stands still while the machine sleeps, and the second can be set back."""
    return time.monotonic(), time.time()
