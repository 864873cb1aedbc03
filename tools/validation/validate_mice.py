"""The level on real genotypes with one huge related component: the mice of ../shared/data.

Each replicate gives a binary and a quantitative trait polygenic effects on half of the autosomes, chosen at random, and
tests the other half with default options.

    python tools/validation/validate_mice.py [--replicates 40] [--quick]

--quick runs two replicates of the default model, and widens the limits by two of their standard errors, 0.1.
"""

import argparse
import tempfile
from pathlib import Path

import _repository  # noqa: F401
import numpy as np

from bcmap import Model
from bcmap.simulation import Traits, TraitSimulator
from bcmap_storage.sources.detect import open_source
from tests.support.stages import column, fit, make_store, scan
from tools.reporting import MICE, conclude, print_table

AUTOSOMES = [str(number) for number in range(1, 20)]
MODELS = ("auto", "sparse", "single")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    replicates, models, limit = (2, MODELS[:1], 0.2) if options.quick else (options.replicates, MODELS, 0.1)
    source, rng = open_source([MICE / "mice.bed"]), np.random.default_rng(1)
    means: dict[str, list[float]] = {name: [] for name in models}
    with tempfile.TemporaryDirectory() as folder:
        store, out = make_store(source, Path(folder) / "store"), Path(folder) / "out"
        for replicate in range(replicates):
            causal, null = np.split(rng.permutation(AUTOSOMES), [10])
            traits = Traits(kinds=("binary", "quantitative"), causal_chromosomes=causal.tolist())
            table = TraitSimulator(source, traits).draw(replicate).phenotypes
            names = {"traits": traits.trait_names, "covariates": traits.covariate_names}
            for name in models:
                fit(Model(genotypes=str(store.root), pheno=table, kinship_model=name, **names), out)
                scan(store, out)
                means[name].append(np.nanmean(column(out, "chi2")[np.isin(column(out, "chromosome"), null)]) / 2)
    rows = [(name, f"{np.mean(v):.3f}", f"{np.std(v, ddof=1) / len(v) ** 0.5:.3f}") for name, v in means.items()]
    print_table(["Kinship model", "Mean χ²/df", "Standard error"], rows)
    conclude(
        [] if abs(np.mean(means["auto"]) - 1) <= limit else [f"the default model's mean is not within {limit} of 1"]
    )


if __name__ == "__main__":
    main()
