"""Regressions by R's packages survival and ordinal (Debian's r-cran-survival and r-cran-ordinal)."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# Prentice and Gloeckler's (1978) model for whole years, which `coxph` only approximates.
YEARLY = (
    "glm(event ~ %s {} + factor(exit), binomial('cloglog'), survSplit(Surv(entry, exit, event) ~ ., d, cut = 1:99))"
)
_FITS = """d <- read.csv("d.csv"); G <- read.csv("genotypes.csv")
fit <- function(term, d) eval(parse(text = sprintf("{call}", term)))
rows <- function(m) cbind(coef(m), sqrt(diag(vcov(m)))[names(coef(m))])
write.csv(rows(fit("", d)), "null.csv")
variant <- function(g) {{
  d$g <- g; m <- fit("g +", d <- d[!is.na(g), ])
  c(rows(m)["g", ], sqrt(abs(2 * (logLik(m) - logLik(fit("", d))))))
}}
write.csv(t(sapply(G, variant)), "variants.csv")"""


def _run(script: str, tables: dict[str, pd.DataFrame], *results: str) -> list[pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, name), index=False, na_rep="NA")
        command = ["Rscript", "-e", f"library(survival); library(ordinal); {script}"]
        if (done := subprocess.run(command, cwd=folder, check=False, capture_output=True, text=True)).returncode:
            raise RuntimeError(done.stderr)
        return [pd.read_csv(Path(folder, name), index_col=0) for name in results]


def data_set(expression: str) -> pd.DataFrame:
    return _run(f"write.csv({expression}, 'd.csv')", {}, "d.csv")[0].reset_index(drop=True)


def regressions(call: str, data: pd.DataFrame, counts: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The null fit's terms, and each variant's among its called people. `call` fits `d`, with %s for the genotype.

    Both have a `beta` and an `error`. A variant's `deviate` is the root of its likelihood ratio statistic.
    """
    tables = {"d.csv": data, "genotypes.csv": pd.DataFrame(counts.T)}
    null, variants = _run(_FITS.format(call=call), tables, "null.csv", "variants.csv")
    return null.set_axis(["beta", "error"], axis=1), variants.set_axis(["beta", "error", "deviate"], axis=1)
