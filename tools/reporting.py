"""Where the shared data are, and how scripts give their tables and verdicts."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"


MICE = SHARED / "data" / "mice"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def conclude(failures: Sequence[str]) -> None:
    print("\n".join(f"FAILED: {failure}" for failure in failures) or "All criteria are met.")
    sys.exit(bool(failures))
