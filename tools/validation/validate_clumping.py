"""`loci.tsv` beside `plink --clump`, and the number of loci that one signal gives, on a cohort with real LD.

FOLDER comes from make_biobank.py. Needs plink1.9.

    python tools/validation/validate_clumping.py FOLDER [--signals 24]

PLINK takes r² from estimated haplotype frequencies, and bcmap from the genotypes, so borderline variants differ.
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

SETTINGS = [(1e-4, 0.01, 0.5, 250), (5e-8, 0.01, 0.1, 500), (5e-8, 1e-5, 0.2, 1000)]
SHARES = 0.005, 0.05, 0.2, 0.5


def beside_plink(data: Path, work: Path) -> list[str]:
    options = {"pheno": data / "pheno.tsv", "traits": "height,asthma", "covariates": "age,sex", "store": work / "array"}
    bcmap.fit(bcmap.Model(genotypes=data / "array.bed", kinship_model="sparse", **options), out=(out := work / "joint"))
    results = bcmap.scan(out, genotypes=data / "all.bed", stream=True)
    table = pd.DataFrame({"SNP": results.variant_id.values, "P": 10**-results.neg_log_10_p_omnibus.values})
    table.dropna().to_csv(work / "p.tsv", sep="\t", index=False)
    rows, failures = [], []
    for p1, p2, r2, kb in SETTINGS:
        bcmap.write_report(out, clumping=bcmap.Clumping(clump_p1=p1, clump_p2=p2, clump_r2=r2, clump_kb=kb))
        command = ["plink1.9", "--bfile", data / "all", "--clump", work / "p.tsv", "--out", work / "plink"]
        command += ["--clump-p1", p1, "--clump-p2", p2, "--clump-r2", r2, "--clump-kb", kb, "--memory", 1000]
        subprocess.run([*map(str, command), "--allow-no-sex", "--threads", "1"], check=True, capture_output=True)
        ours, theirs = pd.read_csv(out / "loci.tsv", sep="\t"), pd.read_csv(work / "plink.clumped", sep=r"\s+")
        # Variants in perfect LD have one p-value, and either may lead.
        p_of = table.set_index("SNP").P
        ours["P"], theirs["P"] = p_of[ours.variant_id].values, p_of[theirs.SNP].values
        both = ours.merge(theirs, on="P")
        shared = len(both) / max(len(ours), len(theirs))
        alike = np.mean(both.n_variants == 1 + both.SP2.str.count(r"\("))
        rows.append((f"{p1:g}, {p2:g}, {r2}, {kb}", len(ours), len(theirs), f"{shared:.1%}", f"{alike:.1%}"))
        failures += [f"only {shared:.1%} of the leads are shared at {rows[-1][0]}"] * (shared < 0.95)
        failures += [f"only {alike:.1%} of the clumps have PLINK's size at {rows[-1][0]}"] * (not alike > 0.8)
    print_table(["p1, p2, r², kb", "Loci", "PLINK's", "Same lead", "Of those, same size"], rows)
    return failures


def one_locus_a_signal(data: Path, work: Path, count: int) -> list[str]:
    """Each trait has one signal of the given share, and 1 Mb away a second of 0.5%."""
    shares = np.resize(SHARES, count)
    table, causal = planted_traits(data, [(share, 0.005) for share in shares], "1", apart=1_000_000, seed=1)
    options = {"pheno": table, "traits": list(causal), "covariates": "age,sex", "each": True, "kinship_model": "sparse"}
    bcmap.fit(bcmap.Model(genotypes=work / "array", **options), out=(out := work / "each"))
    bcmap.scan(out, genotypes=data / "all.bed", stream=True, tests=bcmap.Tests(chr="1"))
    counts = []
    for r2 in ("auto", 0.1):
        bcmap.write_report(out, clumping=bcmap.Clumping(clump_r2=r2))
        counts.append(pd.read_csv(out / "loci.tsv", sep="\t").trait.value_counts().reindex(causal, fill_value=0).values)
    rows = [(f"{share:.1%}", *(f"{one[shares == share].mean():.1f}" for one in counts)) for share in SHARES]
    print_table(["Variance of the first of two signals", "Loci by default", "With --clump-r2 0.1"], rows)
    right = np.mean(counts[0] == 2)
    return [] if right >= 0.9 else [f"only {right:.0%} of the traits have two loci"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--signals", type=int, default=24)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        failures = beside_plink(options.folder, Path(work))
        conclude(failures + one_locus_a_signal(options.folder, Path(work), options.signals))


if __name__ == "__main__":
    main()
