"""The `bcmap` command."""

import gc
import logging
import sys

from bcmap.cli.commands import app
from bcmap.cli.flags import with_repeated_flag
from bcmap.errors import BcmapError
from bcmap.runtime.progress import console

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # The imports make many, and none is garbage.


class _ConsoleHandler(logging.Handler):
    """Plain lines on standard error, which share the terminal with progress bars."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            console.print(f"Warning: {record.getMessage()}", style="yellow")
        else:
            console.print(record.getMessage())


def main() -> None:
    logging.getLogger("bcmap").addHandler(_ConsoleHandler(logging.INFO))
    logging.getLogger("bcmap").setLevel(logging.INFO)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(with_repeated_flag(sys.argv[1:], "--genotypes"), prog_name="bcmap")
    except (BcmapError, OSError) as error:
        _fail(str(error))
    except MemoryError as error:
        _fail(f"Out of memory ({error}). Give a lower --memory, so that the work is cut to fit.")
    finally:
        gc.freeze()  # Or Python would search all the libraries' objects on its way out.


def _fail(message: str) -> None:
    console.print(f"Error: {message}", style="red")
    sys.exit(1)
