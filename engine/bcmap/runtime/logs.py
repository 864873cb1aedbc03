"""Keeping what is logged: for the output folder's log, and for the warnings that the report repeats."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bcmap_storage.locations.urls import without_credentials

log = logging.getLogger("bcmap")


def _hide_credentials(record: logging.LogRecord) -> bool:
    """Options are logged as they were given, before a URL with credentials among them is refused."""
    if (safe := without_credentials(message := record.getMessage())) != message:
        record.msg, record.args = safe, ()
    return True


def _divert(record: logging.LogRecord) -> bool:
    if (records := getattr(_thread, "records", None)) is not None:
        records.append(record)
    return records is None


_thread = threading.local()
log.addFilter(_hide_credentials)
for _logger in (log, logging.getLogger("bcmap.storage")):
    _logger.addFilter(_divert)


@contextmanager
def captured() -> Iterator[list[logging.LogRecord]]:
    """What this thread logs meanwhile goes to the list alone."""
    earlier, _thread.records = getattr(_thread, "records", None), []
    try:
        yield _thread.records
    finally:
        _thread.records = earlier


class _Recorder(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(self.format(record))


@contextmanager
def _recording(level: int, layout: str) -> Iterator[list[str]]:
    recorder, earlier = _Recorder(level), log.level
    recorder.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    log.addHandler(recorder)
    log.setLevel(min(level, log.getEffectiveLevel()))
    try:
        yield recorder.lines
    finally:
        log.removeHandler(recorder)
        log.setLevel(earlier)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    with _recording(logging.WARNING, "%(message)s") as lines:
        yield lines


@contextmanager
def recorded_log() -> Iterator[list[str]]:
    """Every line. Warnings still reach standard error when the program has set up no logging of its own."""
    fallback = None if log.hasHandlers() else logging.StreamHandler()
    if fallback:
        fallback.setLevel(logging.WARNING)
        log.addHandler(fallback)
    try:
        with _recording(logging.DEBUG, "%(asctime)s %(levelname)s %(message)s") as lines:
            yield lines
    finally:
        if fallback:
            log.removeHandler(fallback)
