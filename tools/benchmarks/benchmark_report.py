"""`bcmap report` and `bcmap export` on synthetic results, and how long headless Chromium takes to open the report.

`variants` is the report of 1e7 variants and 3 traits, and `traits` that of 1e6 variants and 200 traits under --each.
Their loci are made up too, with a window of LD and genes for the strongest 30. `in_order` exports 1e7 sorted variants,
and `shuffled` has them at random places, which makes the export sort them.
"""

import sys
import time
from functools import partial
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from timing import run_parts

import bcmap
from bcmap.report.arrays import ResultArrays
from bcmap.report.summary import summarise_variants
from bcmap.results.loci import Gene, Loci, Locus, Window, write_loci
from bcmap_storage.locations import locate
from tests.support.browser import browser
from tests.support.synthetic_results import as_each, replace_results
from tools.commands import BCMAP, command
from tools.reporting import print_table

N_VARIANTS = 10_000_000
MOST_SECONDS, MOST_BYTES = 3, 15e6
_EXPORTS = {
    "export/*.ssf.tsv.gz": ["export", "--genome-assembly", "GRCh38", "--reference-allele", "other"],
    "export/*.regenie.gz": ["export", "--format", "regenie"],
    "export/variants.sorted.tsv.gz": ["export", "--format", "joint"],
}
_REPORT = "import bcmap.report as r, bcmap_storage.locations as l; r.write_report(l.locate('out'))"


def _made_up_loci(out: Path, *, each: bool) -> None:
    """The strongest variants that are not neighbours lead them, and r² falls with distance."""
    arrays, rng, loci = ResultArrays(locate(out) / "results.zarr"), np.random.default_rng(0), []
    tracks = summarise_variants(arrays, each=each).tracks[: None if each else 1]
    best = [
        (v, row, one.name) for one in tracks for v, row in zip(one.manhattan.values, one.manhattan.rows, strict=True)
    ]
    for value, row, trait in sorted(best, reverse=True):
        if value > 7.3 and len(loci) < 30 and all(abs(row - one.row) > 4000 for one in loci):
            rows = np.arange(max(row - 1800, 0), min(row + 1800, arrays.n_variants))
            contigs, positions = arrays.take("chromosome", rows), arrays.take("base_pair_location", rows)
            contig, position = contigs[row - rows[0]], int(positions[row - rows[0]])
            rows, start, end = rows[contigs == contig], max(position - 504_000, 1), position + 504_000
            genes = tuple(Gene(f"GENE{at}", at, at + 30_000, "+", "protein_coding") for at in range(start, end, 50_000))
            window = Window(start, end, rows, np.exp(-np.abs(rows - row) / 100) * rng.random(len(rows)), genes)
            lead = int(row), contig, position, f"rs{row}", "A", "C", float(value)
            loci.append(Locus(trait if each else None, *lead, position, position, 1, 1, window=window))
    write_loci(locate(out), Loci(tuple(loci), 5e-8, 1e-5, 0.1, 500_000), each=each)


def report(folder: Path, *, n_variants: int, n_traits: int | None) -> None:
    """The page is open when the plots in its window are drawn. CPU seconds are those of the page's thread."""
    out = folder / "out"
    command([*BCMAP, "demo", "--out", out], folder)
    replace_results(out, n_variants, shuffled=False)
    if n_traits:
        as_each(out, n_traits)
    _made_up_loci(out, each=bool(n_traits))
    seconds, peak = command([sys.executable, "-c", _REPORT], folder)
    size = (out / "report.html").stat().st_size
    with browser() as page:
        page.driver.get("about:blank")
        page.driver.execute_cdp_cmd("Performance.enable", {"timeDomain": "threadTicks"})
        start = time.perf_counter()
        page.open(out / "report.html")
        opening = time.perf_counter() - start
        metrics = {
            one["name"]: one["value"] for one in page.driver.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
        }
        complaints = page.complaints()
    row = [
        f"{seconds:.0f}",
        f"{peak / 1e6:.0f}",
        *(f"{one:.1f}" for one in (size / 1e6, opening, metrics["ThreadTime"])),
    ]
    print_table(["Seconds to write", "Peak MB", "Size in MB", "Seconds to open", "CPU seconds to open"], [row])
    print("Within the limits." if opening < MOST_SECONDS and size < MOST_BYTES else "OVER A LIMIT.", *complaints)


def exports(folder: Path, *, shuffled: bool) -> None:
    out = folder / "out"
    command([*BCMAP, "demo", "--out", out], folder)
    bcmap.export(out, format="regenie")  # Compiles the kernels.
    replace_results(out, N_VARIANTS, shuffled=shuffled)
    rows = []
    for pattern, arguments in _EXPORTS.items():
        seconds, peak = command([*BCMAP, *arguments, "--out", out], folder)
        size = sum(path.stat().st_size for path in out.glob(pattern))
        rows.append([pattern, f"{seconds:.0f}", f"{peak / 1e6:.0f}", f"{size / 1e6:.2f}"])
    print_table(["Files", "Seconds", "Peak MB", "Size in MB"], rows)


if __name__ == "__main__":
    parts = {
        "variants": partial(report, n_variants=N_VARIANTS, n_traits=None),
        "traits": partial(report, n_variants=N_VARIANTS // 10, n_traits=200),
        "in_order": partial(exports, shuffled=False),
        "shuffled": partial(exports, shuffled=True),
    }
    run_parts(__doc__, parts)
