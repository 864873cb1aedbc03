"""susieR on `bcmap export --format susie`: do its 95% credible sets hold the planted variants, and nothing else?

FOLDER is as for validate_clumping.py: a cohort with real LD, two populations and siblings. Needs R with susieR. For
comparison, susieR also gets the uncorrected scores, and the z that each variant's own p-value gives.

    python tools/validation/validate_fine_mapping.py FOLDER [--replicates 8]
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from planted import planted_traits

import bcmap
from tools.reporting import conclude, print_table

FLANK = 100_000
KINDS = "z", "uncorrected_z", "from_p"
# Each causal variant's share of the variance, their frequencies, and the share of cases if the trait is binary.
SCENARIOS = {
    "One variant, 30% of the traits missing": ((0.01,), (0.05, 0.5), None),
    "Two variants": ((0.01, 0.01), (0.05, 0.5), None),
    "One very strong variant": ((0.15,), (0.05, 0.5), None),
    "Binary, 10% cases": ((0.02,), (0.05, 0.5), 0.1),
    "Binary, 2% cases, rare variant": ((0.02,), (0.003, 0.02), 0.02),
    "Binary, 2% cases, very strong rare variant": ((0.08,), (0.003, 0.02), 0.02),
    "Binary, 2% cases, very strong variant": ((0.15,), (0.03, 0.1), 0.02),
}
SUSIE = """
for (stem in commandArgs(TRUE)) {
  table <- read.delim(paste0(stem, ".z.tsv"))
  R <- unname(as.matrix(read.table(paste0(stem, ".ld.gz"))))
  table$from_p <- -sign(table$beta) * qnorm(-table$neg_log_10_p * log(10) - log(2), log.p = TRUE)
  for (kind in c("z", "uncorrected_z", "from_p"))
    for (members in suppressWarnings(susieR::susie_rss(table[[kind]], R))$sets$cs)
      cat(basename(stem), kind, table$variant_id[members], "\n")
}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=8)
    options = parser.parse_args()
    data, tables, truth = options.folder, [], {}
    for seed, (scenario, (shares, maf, cases)) in enumerate(SCENARIOS.items()):
        table, truth[scenario] = planted_traits(data, [shares] * options.replicates, "2", maf=maf, seed=seed)
        traits = table[list(truth[scenario])]
        traits = traits.mask(np.random.default_rng(0).random(traits.shape) < 0.3 * (seed == 0))
        tables.append(traits if cases is None else 1 * (traits > traits.quantile(1 - cases)))
    causal = {name: planted for own in truth.values() for name, planted in own.items()}
    table = pd.concat([table[["IID", "age", "sex"]], *tables], axis=1)
    with tempfile.TemporaryDirectory() as out:
        model = {"traits": list(causal), "covariates": "age,sex", "each": True, "kinship_model": "sparse"}
        bcmap.fit(bcmap.Model(genotypes=data / "array.bed", pheno=table, **model), out=out)
        bcmap.scan(out, genotypes=data / "all.bed", stream=True, tests=bcmap.Tests(chr="2"))
        stems = []
        for name, planted in causal.items():
            places = [position for _, position in planted]
            region = f"2:{min(places) - FLANK}-{max(places) + FLANK}"
            stems.append(bcmap.export(out, format="susie", locus=region, traits=name)[0].removesuffix(".z.tsv"))
        (script := Path(out) / "susie.R").write_text(SUSIE)
        lines = subprocess.run(["Rscript", script, *stems], check=True, capture_output=True, text=True).stdout
    sets = [(stem.partition(".")[0], kind, set(ids)) for stem, kind, *ids in map(str.split, lines.splitlines())]
    rows, totals = [], np.zeros(3, int)
    for scenario, own in truth.items():
        planted, counts = [(name, one) for name in own for one, _ in own[name]], []
        for kind in KINDS:
            found = [(name, ids) for name, used, ids in sets if used == kind and name in own]
            held = sum(any(name == trait and one in ids for name, ids in found) for trait, one in planted)
            counts.append((held, sum(not any((name, one) in planted for one in ids) for name, ids in found)))
        rows.append((scenario, len(planted), *(f"{held}, {false}" for held, false in counts)))
        totals += len(planted), *counts[0]
    print_table(["Scenario", "Planted", *(f"{kind}: in a set, sets without one" for kind in KINDS)], rows)
    planted, held, false = totals
    failures = [f"only {held} of {planted} planted variants are in a set"] if held < 0.85 * planted else []
    conclude(failures + ([f"{false} sets have no planted variant"] if false > 0.12 * planted else []))


if __name__ == "__main__":
    main()
