"""Running a program, with its time and memory."""

import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

BCMAP = [sys.executable, "-m", "bcmap"]


def command(arguments: Sequence[object], folder: Path) -> tuple[float, int]:
    """Run a program in `folder`. Returns its seconds and the peak resident bytes of it and its children together."""
    with (folder / "output.txt").open("w+") as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([str(part) for part in arguments], cwd=folder, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            try:
                peak = max(peak, sum(_peak_bytes(p.pid) for p in (process, *process.children(recursive=True))))
            except (psutil.Error, OSError):  # It ended meanwhile.
                continue
            time.sleep(0.02)
        if process.returncode:
            sys.exit(f"{arguments[0]} failed:\n{(folder / 'output.txt').read_text()[-2000:]}")
    return time.perf_counter() - start, peak


def _peak_bytes(pid: int) -> int:
    """Linux's high-water mark, which misses no spike between two looks."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))
