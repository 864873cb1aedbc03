"""Do p-values hold their level? Null variants and sets go through the real fit and scan with default options.

    python tools/validation/validate_level.py [SCENARIO ...] [--keep DIR] [--plot FILE] [--predictor] [--quick]

The full run takes about an hour of CPU time. With --keep, finished scenarios are not run again. --quick runs a
hundredth or less of six scenarios and judges them at the levels that so few tests can show. --predictor
fits every scenario with the LOCO predictor, and uses it even where held-out people speak against it.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from unittest import mock

import _repository  # noqa: F401
import numpy as np
from level_scenarios import MEAN, SCENARIOS, Bounds, Scenario

from bcmap import Tests
from bcmap.polygenic.predictor import stages
from bcmap.simulation import simulate_study
from bcmap_storage.store.reader import Store
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

EDGES = np.arange(0, 801) / 100  # Of -log10 p.
LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
LEAST_EXPECTED = 20
QUICK: dict[str, Bounds] = {
    "missing": {1e-2: (0.7, 1.3)},
    "rare": {1e-2: (0.6, 1.3), 1e-3: (0.5, 1.5)},
    "x": {1e-2: (0.8, 1.2)},
    "batches": {1e-2: (0.6, 1.3), 1e-3: (0.5, 1.5)},
    "admixture": {1e-2: (0.6, 1.3), 1e-3: (0.5, 1.5)},
    "sets-rare": {1e-1: (0.6, 1.2), 1e-2: (0.4, 1.5)},
}

Tally = dict[str, list[float]]


def at_least(values: np.ndarray) -> np.ndarray:
    """How many values reach each edge."""
    values = np.sort(values[~np.isnan(values)])
    return len(values) - np.searchsorted(values, EDGES)


def run_scenario(scenario: Scenario, measure: Callable[[Store, Path], dict[str, np.ndarray]], seed: int) -> Tally:
    """The sums of what `measure` gives for each fit, from the tested variants and the folder that holds `out`."""
    totals: dict[str, np.ndarray] = {}
    for number in range(scenario.studies):
        first = simulate_study(scenario.population, scenario.genome, scenario.traits, seed=seed + number)
        with tempfile.TemporaryDirectory() as name:
            folder, null = Path(name), first.null_genotypes(scenario.null, seed=seed + number)
            markers = make_store(scenario.twist.markers(first), folder / "markers")
            tested = make_store(scenario.twist.tested(first, null), folder / "null")
            replace(first, genotypes=null).sets.to_csv(folder / "sets.tsv", sep="\t", index=False)
            for replicate in range(scenario.replicates):
                study = first.replicate(1000 * seed + replicate) if replicate else first
                options = scenario.options | scenario.twist.options(study, np.random.default_rng([seed, replicate]))
                fit(model_of(study, markers, **options), folder / "out")
                for key, values in measure(tested, folder).items():
                    totals[key] = totals.get(key, 0) + values
    return {key: values.tolist() for key, values in totals.items()}


def measure_sets(store: Store, folder: Path) -> dict[str, np.ndarray]:
    scan(store, out := folder / "out", Tests(sets=folder / "sets.tsv", jasper_below=0))
    names = {"headline": "set_neg_log_10_p_value", "published": "set_neg_log_10_p_avg"}
    return {key: at_least(column(out, name)) for key, name in names.items()}


def measure_variants(store: Store, folder: Path) -> dict[str, np.ndarray]:
    scan(store, out := folder / "out", Tests(jasper_below=0))
    names = {"headline": "neg_log_10_p_value", "published": "neg_log_10_p_asymptotic", "traits": "neg_log_10_p_trait"}
    names["omnibus"] = "neg_log_10_p_omnibus"
    counts = {key: at_least(column(out, name).ravel()) for key, name in names.items()}
    return counts | {"chi2": np.array([np.nansum(column(out, "chi2")), column(out, "df").sum()])}


def excess(counts: list[float], level: float) -> float:
    return counts[round(-100 * np.log10(level))] / counts[0] / level


def judge(scenario: Scenario, tally: Tally) -> list[str]:
    """Single traits and the omnibus must meet the bounds too. The published χ² is not corrected, nor judged."""
    failures = []
    for level, (low, high) in scenario.bounds.items():
        if (expected := level * tally["headline"][0]) < LEAST_EXPECTED:
            failures.append(f"only {expected:.0f} false positives expected at {level:g}")
        for key, name in (("headline", ""), ("traits", "single traits "), ("omnibus", "omnibus ")):
            if key in tally and not low <= (value := excess(tally[key], level)) <= high:
                failures.append(f"{name}{value:.2f} times nominal at {level:g}")
    corrected = "chi2" in tally and scenario.options.get("kinship_model") != "single"
    if corrected and not MEAN[0] <= (mean := tally["chi2"][0] / tally["chi2"][1]) <= MEAN[1]:
        failures.append(f"mean chi2/df {mean:.3f}")
    return [f"{scenario.title}: {failure}" for failure in failures]


def row(scenario: Scenario, tally: Tally) -> list[str]:
    ratios = [f"{excess(tally['headline'], level):.2f}" for level in LEVELS]
    others = [f"{excess(tally[key], 1e-4):.2f}" if key in tally else "" for key in ("traits", "published")]
    mean = f"{tally['chi2'][0] / tally['chi2'][1]:.3f}" if "chi2" in tally else ""
    return [scenario.title, f"{tally['headline'][0] / 1e6:.3g} M", mean, *ratios, *others]


def plot(tallies: dict[str, Tally], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3 * -(-len(tallies) // 4)), layout="constrained")
    axes = figure.subplots(-(-len(tallies) // 4), 4, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, (name, tally) in zip(axes, tallies.items(), strict=False):
        ax.axline((0, 0), slope=1, color="0.7", linewidth=1)
        published = "JASPER, average kernel" if SCENARIOS[name].of_sets else "asymptotic"
        for key, label, colour in (("published", published, "#d55e00"), ("headline", "p_value", "#0072b2")):
            counts = np.array(tally[key])
            ax.plot(-np.log10(counts[counts >= 5] / counts[0]), EDGES[counts >= 5], color=colour, label=label)
        ax.set(xlim=(0, 7), ylim=(0, 8))
        ax.set_title(SCENARIOS[name].title, fontsize=9)
        ax.legend(fontsize=8, frameon=False, loc="lower right")
    for ax in axes[len(tallies) :]:
        ax.remove()
    figure.supxlabel("Expected -log10 p")
    figure.supylabel("Observed -log10 p")
    figure.savefig(path, dpi=90)


def tally_of(name: str, scenario: Scenario, keep: Path | None, predictor: bool) -> Tally:
    seed = 100 * (1 + list(SCENARIOS).index(name))
    if predictor:
        name, scenario = (
            f"{name}-predictor",
            replace(scenario, options=scenario.options | {"kinship_model": "predictor"}),
        )
    if keep and (keep / f"{name}.json").is_file():
        return json.loads((keep / f"{name}.json").read_text())
    measure = measure_sets if scenario.of_sets else measure_variants
    with mock.patch.object(stages, "is_useful", (lambda *_: True) if predictor else stages.is_useful):
        tally = run_scenario(scenario, measure, seed)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        (keep / f"{name}.json").write_text(json.dumps(tally))
    return tally


def shrunk(scenario: Scenario, bounds: Bounds) -> Scenario:
    genome, null = replace(scenario.genome, n_variants=4000), replace(scenario.null, n_variants=50_000)
    return replace(scenario, genome=genome, null=null, studies=1, replicates=2, bounds=bounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", help=", ".join(SCENARIOS))
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--predictor", action="store_true")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    chosen = {name: SCENARIOS[name] for name in options.scenarios or SCENARIOS}
    if options.quick:
        chosen = {name: shrunk(SCENARIOS[name], bounds) for name, bounds in QUICK.items()}
    with ProcessPoolExecutor(options.processes) as pool:
        results = pool.map(tally_of, chosen, chosen.values(), repeat(options.keep), repeat(options.predictor))
        tallies = dict(zip(chosen, results, strict=True))
    header = ["Scenario", "Tests", "Mean χ²/df", "1e-2", "1e-3", "1e-4", "1e-5", "Traits, 1e-4", "Uncorrected, 1e-4"]
    print_table(header, (row(chosen[name], tally) for name, tally in tallies.items()))
    omnibus = {chosen[name].title: tally["omnibus"] for name, tally in tallies.items() if "omnibus" in tally}
    rows = ([title, *(f"{excess(counts, level):.2f}" for level in LEVELS)] for title, counts in omnibus.items())
    print_table(["The omnibus", *header[3:7]], rows)
    if options.plot:
        plot(tallies, options.plot)
    conclude([failure for name, tally in tallies.items() for failure in judge(chosen[name], tally)])


if __name__ == "__main__":
    main()
