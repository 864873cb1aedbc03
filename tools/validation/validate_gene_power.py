"""The gene tests' power at 2.5e-6 and their effect sizes, on the cohort of make_biobank.py.

    python tools/validation/validate_gene_power.py FOLDER [one] [mixed] [three] [effects] [--replicates 3]
    python tools/validation/validate_gene_power.py --quick

Every sixth gene of chromosomes 1 to 8 has effects. The masks are loss of function, and that with missense variants.

`one` has that cohort's own genes and trait, and must find the 117 of 160 that regenie does. `mixed` gives
the variants random signs, and must find as many as the kernel test at 1% with Bonferroni over the masks. In `three`
each gene acts on a binary and two quantitative traits: the joint and the recommended p-value must each find more than
the best trait's. No part may find over 2 genes on chromosomes 9 and 10.

`effects` has missing calls. The burden effects' slope must be within 0.05 and three standard errors of 1 on the truth,
and within 0.05 of 1 on least squares or Firth's logistic regression. Their 95% intervals' coverage must be within three
standard errors of 0.95, and their standard errors 0.9 to 1.1 times those of the regressions, in the median.

--quick simulates 5,000 people and 150 genes, and holds `one` to the kernel test in place of regenie.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from gene_cohorts import Cohort, biobank, unrelated
from scipy import sparse, special
from threadpoolctl import threadpool_limits

from bcmap_storage.genotypes import calls
from tests.support.gene_data import MASKS, Carriers, variant_ids
from tests.support.stages import column, make_store
from tools.reporting import conclude, print_table

HIT, REGENIE, MOST_FALSE = -np.log10(2.5e-6), 117, 2
CUTOFFS, KERNEL = "0.01,0.001", "Kernel at 1%, Bonferroni"


@dataclass(frozen=True)
class Planted:
    """For each gene with effects, its causal variants' allele counts. `rng` goes on from their choice."""

    cohort: Cohort
    causal: dict[str, sparse.csr_array]
    rng: np.random.Generator
    options: argparse.Namespace

    @classmethod
    def of(cls, cohort: Cohort, rng: np.random.Generator, options: argparse.Namespace) -> "Planted":
        """Causal are all `lof` and a third of `missense` variants, if there are under 2 alleles in 1,000 people."""
        causal, commonest = {}, 0.02 if options.quick else 0.002
        for name, gene in list(cohort.variants.groupby("gene", sort=False))[::6]:
            if gene["chromosome"].iloc[0] <= 8:
                chosen = (gene["kind"] == "lof") | (gene["kind"] == "missense") & (rng.random(len(gene)) < 1 / 3)
                counts = cohort.read(gene.index[chosen])
                causal[name] = sparse.csr_array(counts[counts.mean(axis=1) < commonest])
        return cls(cohort, causal, rng, options)

    def trait(self, rng: np.random.Generator, strength: float, *, mixed: bool = False) -> np.ndarray:
        """Each gene explains `strength` / n of its variance, which is 1."""
        genetic = np.zeros(len(self.cohort.table))
        for counts in self.causal.values():
            burden = (rng.choice([-1, 1], counts.shape[0]) if mixed else np.ones(counts.shape[0])) @ counts
            genetic += (burden - burden.mean()) / (burden.std() or 1) * np.sqrt(strength / len(burden))
        return genetic + np.sqrt(1 - genetic.var()) * rng.normal(size=len(genetic))

    def found(self, cutoffs: str = CUTOFFS) -> pd.DataFrame:
        """For each test, the genes found among those with effects and on chromosomes 9 and 10."""
        out = self.cohort.scan(maf_cutoffs=cutoffs)
        genes, traits = column(out, "gene"), column(out, "gene_neg_log_10_p_trait").T

        def bonferroni(name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
            depths = column(out, f"set_neg_log_10_p_{name}")[rows].reshape(len(genes), -1)
            return np.nan_to_num(depths).max(axis=1) - np.log10(depths.shape[1])

        depths = {"Recommended": column(out, "gene_neg_log_10_p_value")}
        if len(traits) > 1:
            depths["Joint"] = column(out, "gene_neg_log_10_p_joint")
            depths |= {f"Trait {number + 1}": values for number, values in enumerate(traits)}
        depths |= {f"{name}, Bonferroni": bonferroni(name) for name in ("burden", "skat", "skato", "acatv", "combined")}
        depths[KERNEL] = bonferroni("value", column(out, "set_maf_cutoff") == "0.01")
        hits, variants = pd.DataFrame(depths, genes) > HIT, self.cohort.variants
        null = variants["gene"][variants["chromosome"] > 8].unique()
        return pd.DataFrame({"true": hits.loc[list(self.causal)].sum(), "false": hits.loc[null].sum()})


def report(title: str, planted: Planted, tables: list[pd.DataFrame]) -> tuple[pd.Series, list[str]]:
    """The mean numbers of true genes, and a failure if the false are too many."""
    total = sum(tables)
    header = [title, f"Found of {len(planted.causal)}, mean of {len(tables)}", "On 9 and 10, in all"]
    print_table(header, ([name, f"{true / len(tables):.4g}", false] for name, true, false in total.itertuples()))
    false = total["false"]["Recommended"]
    return total["true"] / len(tables), [f"{title}: {false} false positives"] * int(false > MOST_FALSE)


def one(planted: Planted) -> list[str]:
    level, data = planted.trait(planted.rng, 60), planted.options.data
    made = data and (data / "gene_traits.txt").exists()
    if made and not np.allclose(level, pd.read_csv(data / "gene_traits.txt", sep=" ")["level"], atol=1e-4):
        return ["the trait is not that of gene_traits.txt"]
    planted.cohort.fit({"level": level})
    found, failures = report("One direction", planted, [planted.found()])
    if data:
        report("With singletons", planted, [planted.found(f"{CUTOFFS},singleton")])
    least = REGENIE if data else found[KERNEL]
    return failures + [f"{found['Recommended']:g} genes, not {least:g}"] * int(found["Recommended"] < least)


def mixed(planted: Planted) -> list[str]:
    tables = []
    for rng in np.random.default_rng(10).spawn(planted.options.replicates):
        planted.cohort.fit({"level": planted.trait(rng, 60, mixed=True)})
        tables.append(planted.found())
    found, failures = report("Mixed signs", planted, tables)
    return failures + ["mixed signs: fewer genes than the kernel test"] * int(found["Recommended"] < found[KERNEL])


def three(planted: Planted) -> list[str]:
    """The first trait has 20% cases. The genes lower the third."""
    tables = []
    for rng in np.random.default_rng(20).spawn(planted.options.replicates):
        liability, first, second = (planted.trait(rng, strength) for strength in (40, 25, 25))
        planted.cohort.fit({"disease": 1 * (liability > special.ndtri(0.8)), "first": first, "second": -second})
        tables.append(planted.found())
    found, failures = report("Three traits", planted, tables)
    best = found.filter(like="Trait").max()
    return failures + [
        f"three traits: {name} gains nothing" for name in ("Joint", "Recommended") if found[name] <= best
    ]


def regression(design: np.ndarray, values: np.ndarray, *, binary: bool) -> tuple[float, float]:
    """The last coefficient and its standard error, by least squares or by Firth's logistic regression."""
    if not binary:
        coefficients, (squares,), *_ = np.linalg.lstsq(design, values)
        return coefficients[-1], np.sqrt(
            squares / np.subtract(*design.shape) * np.linalg.inv(design.T @ design)[-1, -1]
        )
    coefficients = np.zeros(design.shape[1])
    for _ in range(100):
        risk = special.expit(design @ coefficients)
        weighted = design * (risk * (1 - risk))[:, None]
        covariance = np.linalg.inv(design.T @ weighted)
        step = covariance @ ((values - risk + np.vecdot(weighted @ covariance, design) * (0.5 - risk)) @ design)
        coefficients += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-5:
            break
    return coefficients[-1], np.sqrt(covariance[-1, -1])


def effects(planted: Planted) -> list[str]:
    """Each trait has its own genes, whose variants below 0.1% share one effect. Few genes act on a trait, because
    others' effects would shrink the odds ratios. A third of the variants lack 5% of calls, and a third a batch's."""
    cohort, rng, quick = planted.cohort, np.random.default_rng(30), planted.options.quick
    mask, groups = ("coding", 2) if quick else ("lof", 5)
    variants = cohort.variants[cohort.variants["kind"].isin(MASKS[mask].split(","))]
    number = pd.factorize(variants["gene"])[0] % (2 if quick else 20)
    variants, n = variants[number < groups], len(cohort.table)
    counts = sparse.vstack(
        [sparse.csr_array(cohort.read(gene.index)) for _, gene in variants.groupby("gene", sort=False)]
    )
    rare = counts.sum(axis=1) <= 0.0015 * n  # Still below the cut-off when calls are lost.
    counts, variants = counts[rare].astype(np.int8), variants[rare].reset_index(drop=True)
    absent, pattern = (
        np.array([np.zeros(n, bool), rng.random(n) < 0.05, np.arange(n) % 10 == 0]),
        rng.integers(3, size=len(variants)),
    )
    source = Carriers(cohort.exome.samples(), counts, pattern, calls.pack(calls.MISSING_CALL * absent))
    variants = variants.assign(id=variant_ids(0, len(variants)))
    cohort = replace(cohort, exome=make_store(source, cohort.folder / "missing"), variants=variants)

    gene = pd.factorize(variants["gene"])[0]
    members = sparse.csr_array((np.ones(len(gene)), (gene, np.arange(len(gene)))))
    burden, seen = members @ counts, members @ sparse.csr_array(counts.multiply(~absent[pattern]))
    group, truth = np.arange(burden.shape[0]) % groups, rng.normal(0, 0.6, burden.shape[0])
    covariates = np.column_stack([np.ones(n), (cohort.table["age"] - 55) / 8, cohort.table["sex"]])
    means = [covariates @ [-1.5, 0.3, 0.2] + (truth * (group == a)) @ burden for a in range(groups)]
    traits = [mean + rng.normal(size=n) for mean in means] + [
        1 * (rng.random(n) < special.expit(mean)) for mean in means
    ]
    cohort.fit({f"trait{a}": values for a, values in enumerate(traits)})
    out, rows, failures = cohort.scan({mask: MASKS[mask]}, maf_cutoffs="0.001"), [], []
    used = np.flatnonzero(seen.sum(axis=1) >= 10)
    for binary, name in enumerate(("Quantitative", "Binary")):
        own, true = group[used] + groups * binary, truth[used]
        beta, error = (column(out, key)[used, own] for key in ("set_beta", "set_standard_error"))
        designs = (np.column_stack([covariates, seen[[row]].toarray()[0]]) for row in used)
        plain, plain_error = np.transpose(
            [regression(design, traits[a], binary=binary) for design, a in zip(designs, own, strict=True)]
        )
        weight = plain_error**-2
        slope, slope_error = weight @ (true * beta) / (weight @ true**2), (weight @ true**2) ** -0.5
        checks = {
            "slope on the truth": (slope, 1, 0.05 + 3 * slope_error),
            "slope on regression": (weight @ (plain * beta) / (weight @ plain**2), 1, 0.05),
            "coverage": (np.mean(np.abs(beta - true) < 1.96 * error), 0.95, 3 * np.sqrt(0.95 * 0.05 / len(used))),
            "standard error over regression's": (np.median(error / plain_error), 1, 0.1),
        }
        rows.append([name, len(used), *(f"{value:.3f}" for value, _, _ in checks.values())])
        failures += [f"{name}: {key}" for key, (value, aim, room) in checks.items() if not abs(value - aim) <= room]
    print_table(["Burden effects", "Genes", *checks], rows)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {part.__name__: part for part in (one, mixed, three, effects)}
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=3)
    parser.add_argument("--quick", action="store_true")
    options, rng = parser.parse_args(), np.random.default_rng(2)
    if options.quick == bool(options.data):
        parser.error("give a FOLDER or --quick")
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        cohort = unrelated(5000, 150, Path(name), rng) if options.quick else biobank(options.data, Path(name), rng)
        planted = Planted.of(cohort, rng, options)
        conclude([failure for part in options.parts for failure in parts[part](planted)])


if __name__ == "__main__":
    main()
