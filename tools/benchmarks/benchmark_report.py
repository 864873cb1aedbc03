"""Time, memory and file sizes of `bcmap report` and `bcmap export` on synthetic results of 1e7 variants and 3 traits.

`in_order` has the variants sorted, and `shuffled` at random places, which makes the export sort them.
"""

from functools import partial
from pathlib import Path

import _repository  # noqa: F401
from timing import run_parts

import bcmap
from tests.support.synthetic_results import replace_results
from tools.commands import BCMAP, command
from tools.reporting import print_table

N_VARIANTS = 10_000_000
_COMMANDS = {
    "report.html": ["report"],
    "export/*.ssf.tsv.gz": ["export", "--genome-assembly", "GRCh38", "--reference-allele", "other"],
    "export/*.regenie.gz": ["export", "--format", "regenie"],
    "export/variants.sorted.tsv.gz": ["export", "--format", "joint"],
}


def measure(folder: Path, *, shuffled: bool) -> None:
    out = folder / "out"
    command([*BCMAP, "demo", "--out", out], folder)
    bcmap.export(out, format="regenie")  # Compiles the kernels.
    replace_results(out, N_VARIANTS, shuffled=shuffled)
    rows = []
    for pattern, arguments in _COMMANDS.items():
        seconds, peak = command([*BCMAP, *arguments, "--out", out], folder)
        size = sum(path.stat().st_size for path in out.glob(pattern))
        rows.append([pattern, f"{seconds:.0f}", f"{peak / 1e6:.0f}", f"{size / 1e6:.2f}"])
    print_table(["Files", "Seconds", "Peak MB", "Size in MB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"in_order": partial(measure, shuffled=False), "shuffled": partial(measure, shuffled=True)})
