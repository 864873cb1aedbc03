"""Does the far tail hold at every minor allele count? False positives are counted directly, with no sampler.

    python tools/validation/validate_allele_counts.py [--scenario rare] [--studies 6] [--quick]

The scenario is one of validate_far_tail.py's. Cells give false positives, with the nominal number in brackets. A cell
fails if a Poisson test at level 0.001 puts it above 1.5 times nominal or below 0.25.
--quick counts a few variants at 1e-3 and 1e-4.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from level_scenarios import SCENARIOS
from scipy.stats import poisson
from validate_far_tail import NAMES
from validate_level import run_scenario, shrunk

from bcmap import Tests
from bcmap_storage.store.reader import Store
from tests.support.stages import column, scan
from tools.reporting import conclude, print_table

BANDS = {"5 to 7": 5, "8 to 12": 8, "13 to 20": 13, "Over 20": 21}  # Each with its least count.
COLUMNS = {"Joint": "neg_log_10_p_value", "Traits": "neg_log_10_p_trait"}
LEAST, ALLOWED, SIGNIFICANCE = 0.25, 1.5, 1e-3


def measure(levels: tuple[float, ...], store: Store, folder: Path) -> dict[str, np.ndarray]:
    """For each band, false positives and their nominal number, shape (columns × levels, 2)."""
    scan(store, out := folder / "out", Tests(jasper_below=0))
    frequency = column(out, "effect_allele_frequency")
    minor = np.rint(2 * column(out, "n") * np.minimum(frequency, 1 - frequency))
    band = np.digitize(minor, list(BANDS.values())) - 1
    columns = [column(out, name) for name in COLUMNS.values()]
    return {
        name: np.array(
            [
                (np.sum(values[band == index] > -np.log10(level)), level * np.isfinite(values[band == index]).sum())
                for values, level in product(columns, levels)
            ]
        )
        for index, name in enumerate(BANDS)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scenario", choices=NAMES, default="rare")
    parser.add_argument("--studies", type=int, default=6)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    scenario, studies, levels = SCENARIOS[options.scenario], options.studies, (1e-6, 5e-8)
    if options.quick:
        scenario, studies, levels = shrunk(scenario, scenario.bounds), 1, (1e-3, 1e-4)
    with ProcessPoolExecutor(options.processes) as pool:
        tallies = list(pool.map(partial(run_scenario, scenario, partial(measure, levels)), range(2000, 2000 + studies)))
    header = [f"{name}, {level:g}" for name, level in product(COLUMNS, levels)]
    rows = {band: np.sum([tally[band] for tally in tallies], axis=0) for band in BANDS}
    rows["All"] = sum(rows.values())
    print_table(
        ["Minor alleles", *header],
        ([band, *(f"{found:.0f} ({nominal:.1f})" for found, nominal in cells)] for band, cells in rows.items()),
    )
    conclude(
        [
            f"{band} minor alleles, {title}: {found / nominal:.1f} times nominal"
            for band, cells in rows.items()
            for title, (found, nominal) in zip(header, cells, strict=True)
            if poisson.sf(found - 1, ALLOWED * nominal) < SIGNIFICANCE
            or poisson.cdf(found, LEAST * nominal) < SIGNIFICANCE
        ]
    )


if __name__ == "__main__":
    main()
