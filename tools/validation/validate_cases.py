"""Studies with a known right answer, through the command line.

    python tools/validation/validate_cases.py [CASE...] [--biobank DIR] [--dummy]

The small ones are made by ../shared/cases/make.py. --biobank takes the cohort of ../shared/biobank/biobank.py, which
has two populations. --dummy adds `plink2 --dummy 80000 20000`, which has one population and no relatives.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd

from tests.support.stages import column
from tools.commands import BCMAP, command
from tools.reporting import SHARED, conclude, print_table

CASES = ("missing-by-batch", "own-pcs", "ld-block", "one-region", "protective-effect", "condition-with-missing-calls")
INPUTS = ("masked-calls", "haplotype-dosages", "males-on-x", "sheep", "ordinary-files")
REFUSED = {"thousands": "--decimal"}  # The output folders of ambiguous inputs, and what their messages must name.

Figure = tuple[str, float, float, float]  # Its name, its value, and the least and the most that is right.


def kinship_figures(out: Path, pcs: tuple[int, int], pairs: tuple[int, int] | None = None) -> Iterator[Figure]:
    summary = json.loads((out / "null_model.json").read_text())["kinship"]
    yield "ancestry PCs", summary["principal_components"], *pcs
    if pairs:  # In the biobank's short genome, strangers share enough by descent to count.
        yield "related pairs", summary["related_pairs"], *pairs


def figures(case: str, out: Path) -> Iterator[Figure]:
    depth = column(out, "neg_log_10_p_value")
    if case in ("missing-by-batch", "own-pcs"):
        yield f"of {len(depth):,} null variants below 1e-2", np.sum(depth > 2), 0.005 * len(depth), 0.015 * len(depth)
        yield "below 1e-3", np.sum(depth > 3), 0, 12
        yield "largest -log10 p", np.nanmax(depth), 2.5, 5.5
    elif case in ("ld-block", "one-region"):
        row, right = (110, 36) if case == "ld-block" else (100, 23)
        yield "-log10 p of the causal variant", depth[row], right - 2, right + 2
        yield from kinship_figures(out, (0, 0), (0, 2))
    elif case == "protective-effect":
        beta, error = (column(out, name)[:20].diagonal() for name in ("beta", "standard_error"))
        yield "mean estimate of -1.2", beta.mean(), -1.32, -1.08
        yield "of 20 intervals that cover", np.sum(np.abs(beta + 1.2) < 1.96 * error), 17, 20
    else:
        yield "-log10 p of the copy, or 0 if it is not tested", np.nan_to_num(depth[11]), 0, 2


def input_figures(case: str, folder: Path) -> Iterator[Figure]:
    def depth(out: str) -> np.ndarray:
        return column(folder / out, "neg_log_10_p_value")

    if case == "masked-calls":
        for out in ("masked", "failed"):
            counted = (
                f"{600 - column(folder / out, 'n')[0]} of its 600 calls" in (folder / out / "bcmap.log").read_text()
            )
            yield f"{out}: -log10 p", depth(out)[0], 0, 1
            yield f"{out}: the log counts the missing calls", counted, 1, 1
    elif case == "haplotype-dosages":
        yield "ds: -log10 p", depth("ds")[0], 20, 24
        for out in ("gt_hds", "hds"):
            yield f"{out}: change in -log10 p", abs(depth(out)[0] - depth("ds")[0]), 0, 1e-3
    elif case == "males-on-x":
        for out in ("clean", "half", "unit"):
            yield f"{out}: least n", column(folder / out, "n").min(), 600, 600
            yield f"{out}: mean frequency", column(folder / out, "effect_allele_frequency").mean(), 0.296, 0.304
            yield f"{out}: largest change in -log10 p", np.abs(depth(out) - depth("clean")).max(), 0, 1e-3
    elif case == "sheep":
        summary = json.loads((folder / "out" / "null_model.json").read_text())["kinship"]
        exported = pd.read_csv(folder / "out" / "export" / "y.regenie.gz", sep=" ")
        yield "markers of kinship", summary["markers"], 2590, 2600
        yield (
            "labels kept by the export",
            np.sum(1 + exported.ID.str[1:].astype(int) // 100 == exported.CHROM),
            2600,
            2600,
        )
    else:
        for out, members in (("out1", 4), ("out2", 6)):
            yield f"{out}: variants in its two sets", column(folder / out, "set_n_variants").sum(), members, members


def failures(folder: Path) -> int:
    """Run a case's commands, and count those that do not end as they should."""
    count = 0
    for line in (folder / "run.sh").read_text().splitlines()[1:]:
        words = shlex.split(line)[1:]
        done = subprocess.run([*BCMAP, *words], cwd=folder, capture_output=True, text=True, check=False)
        if not (
            done.returncode == 1 and REFUSED[words[-1]] in done.stderr if words[-1] in REFUSED else not done.returncode
        ):
            print(line, done.stderr[-500:], sep="\n", file=sys.stderr)
            count += 1
    return count


def fitted(folder: Path, genotypes: Path, *options: object) -> Path:
    command([*BCMAP, "fit", "--genotypes", genotypes, *options, "--kinship-model", "sparse", "--out", "out"], folder)
    return folder / "out"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[*CASES, *INPUTS], metavar="CASE")
    parser.add_argument("--biobank", type=Path)
    parser.add_argument("--dummy", action="store_true")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, SHARED / "cases" / "make.py", name, *options.cases], check=True)
        for case in options.cases:
            rows.append((case, "commands that went wrong", failures(folder := Path(name) / case), 0, 0))
            found = input_figures(case, folder) if case in INPUTS else figures(case, folder / "out")
            rows += [(case, *figure) for figure in found]
        if data := options.biobank and options.biobank.absolute():
            out = fitted(Path(name), data / "array.bed", "--pheno", data / "pheno.tsv", "--traits", "height")
            rows += [("biobank", *figure) for figure in kinship_figures(out, (1, 2))]
        if options.dummy:
            (folder := Path(name) / "dummy").mkdir()
            command(["plink2", "--dummy", 80_000, 20_000, "scalar-pheno", "--seed", 1, "--make-bed"], folder)
            table = [line.split() for line in (folder / "plink2.fam").read_text().splitlines()]
            (folder / "y.tsv").write_text("IID\ty\n" + "".join(f"{row[1]}\t{row[5]}\n" for row in table))
            out = fitted(folder, folder / "plink2.bed", "--pheno", "y.tsv", "--traits", "y")
            rows += [("dummy", *figure) for figure in kinship_figures(out, (0, 0), (0, 5))]
    print_table(
        ["Study", "Figure", "Found", "Right"], ([a, b, f"{c:.4g}", f"{d:g} to {e:g}"] for a, b, c, d, e in rows)
    )
    conclude([f"{case}: {figure}" for case, figure, value, low, high in rows if not low <= value <= high])


if __name__ == "__main__":
    main()
