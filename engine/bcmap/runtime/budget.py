"""The memory budget."""

import ctypes
import gc
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from bcmap.errors import AnalysisError

PROGRAM_BYTES = 400_000_000  # Python, its libraries and the compiler, before any data.


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine_memory() -> int:
    """Physical memory, or the limit of this process's container or batch job if that is lower."""
    limits = [psutil.virtual_memory().total]
    root, membership = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.is_file() else ():
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for level in (group, *group.parents):
            for file in (root / level / "memory.max", root / "memory" / level / "memory.limit_in_bytes"):
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed in an arena of its own, where the next threads may not find it."""
    gc.collect()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


@dataclass(frozen=True)
class Budget:
    """Bytes that the analysis may hold at once, of which `held` are taken."""

    total: int
    held: int = PROGRAM_BYTES

    @property
    def for_data(self) -> int:
        return self.total - self.held

    def fits(self, size: float) -> bool:
        return size <= self.for_data

    def require(self, size: float, purpose: str, alternative: str = "") -> None:
        """Refuse work that needs `size` bytes of data, if they do not fit."""
        if not self.fits(size):
            raise AnalysisError(
                f"{purpose} needs about {size_text(size + self.held)} of memory, and the budget is "
                f"{size_text(self.total)}. Raise --memory{f', or {alternative}' if alternative else ''}."
            )
