"""A study with strong LD, and clumping and adjusted LD in plain float64."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bcmap_storage.sources.base import MALE
from tests.support.studies import MemorySource, SmallStudy

PER_CHROMOSOME = 300
CAUSAL = {"strong": 100, "second": 220, "other": 450, "on_x": 750}


def chained_haplotypes(n_variants, n, rng, keep=0.96):
    """Each variant copies the one before for most haplotypes, and at some the alleles are exchanged."""
    alleles = rng.random((n_variants, n)) < 0.3
    for row in range(1, n_variants):
        alleles[row] = np.where(rng.random(n) < keep, alleles[row - 1], alleles[row])
    return alleles ^ (rng.random((n_variants, 1)) < 0.3)


def linked_study(n=1500, seed=0):
    """Chromosomes 1, 2 and X with a variant every 10 kb. `a` has a very strong signal, and `b` lacks many people."""
    rng = np.random.default_rng(seed)
    first, second = (np.vstack([chained_haplotypes(PER_CHROMOSOME, n, rng) for _ in range(3)]) for _ in range(2))
    source = MemorySource.of(np.zeros((3 * PER_CHROMOSOME, n)))
    sex, on_x = (1 + np.arange(n) % 2).astype(np.int8), slice(2 * PER_CHROMOSOME, None)
    second[on_x, sex == MALE] = first[on_x, sex == MALE]
    counts = first + second.astype(float)
    age, (strong, weak, other, x) = rng.normal(size=n) + 0.5 * counts[60], counts[list(CAUSAL.values())]
    table = pd.DataFrame({"IID": source.samples.id, "age": age, "male": 1 * (sex == MALE)})
    table["a"] = 1.6 * strong + 0.5 * weak + 0.3 * age + rng.normal(size=n)
    table["b"] = np.where(rng.random(n) < 0.3, np.nan, 0.5 * other + 0.4 * x + rng.normal(size=n))
    table["c"] = 1 * (rng.logistic(size=n) + 0.9 * (other - other.mean()) > 1)
    table["null"] = rng.normal(size=n)
    counts[rng.random(counts.shape) < 0.01] = np.nan
    contig = np.repeat(np.array(["1", "2", "X"], object), PER_CHROMOSOME)
    variants = replace(source.table, contig=contig, position=np.tile(3_000_000 + 10_000 * np.arange(PER_CHROMOSOME), 3))
    source = replace(source, counts=counts, samples=replace(source.samples, sex=sex), table=variants)
    return SmallStudy(source, table, ["a", "b", "c"], ["age", "male"], {})


def r2(first, second):
    both = ~np.isnan(first + second)
    if not both.any() or np.ptp(first[both]) == 0 or np.ptp(second[both]) == 0:
        return 0.0
    return np.corrcoef(first[both], second[both])[0, 1] ** 2


def clumps(counts, table, depths, p1, p2, least_r2, kb):
    """Each lead's row, strongest first, with the rows of its clump."""
    free, found = {row for row in range(len(depths)) if depths[row] >= -np.log10(max(p1, p2))}, {}
    for lead in sorted(free, key=lambda row: (-depths[row], row)):
        if lead in free and depths[lead] >= -np.log10(p1):
            near = (table.contig == table.contig[lead]) & (np.abs(table.position - table.position[lead]) <= 1000 * kb)
            found[lead] = [j for j in free if j == lead or (near[j] and r2(counts[lead], counts[j]) >= least_r2)]
            free -= set(found[lead])
    return found


def adjusted_ld(counts, covariates, weights=None):
    roots = np.ones(len(covariates)) if weights is None else np.sqrt(weights)
    design, residuals = np.column_stack([np.ones(len(roots)), covariates]) * roots[:, None], np.zeros(counts.shape)
    for row, own in zip(counts * roots, residuals, strict=True):
        called = ~np.isnan(row)
        own[called] = row[called] - design[called] @ np.linalg.lstsq(design[called], row[called])[0]
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
    return residuals @ residuals.T
