"""Streams a range of variants through each of `VARIANT_TESTS`."""

from functools import partial

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.filters import Reason, reasons, untestable
from bcmap.association.jasper import JasperTest
from bcmap.association.joint import JointTest
from bcmap.association.marginal import MarginalTests
from bcmap.association.omnibus import OMNIBUS, omnibus
from bcmap.association.spa import list_few_carriers
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores

VARIANT_TESTS = JointTest, JasperTest, MarginalTests
VARIANT_COLUMNS = (
    Column("effect_allele_frequency"),
    Column("n", "int32"),
    *(column for test in VARIANT_TESTS for column in test.columns),
    Column("note", "string"),
    OMNIBUS,
    Column("info", "float32", shown=False),
)

Results = dict[str, np.ndarray]


def untested(n_variants: int, n_traits: int) -> Results:
    return {column.name: column.blank(n_variants, n_traits) for column in VARIANT_COLUMNS}


def scan_variants(scorer: Scorer, rows: np.ndarray, contigs: np.ndarray, settings: Settings) -> Results:
    """Test the store's ascending `rows`, whose contig indices are `contigs`. `note` holds a `Reason`."""
    results, loco_groups = untested(len(rows), scorer.n_traits), scorer.loco_of_contig[contigs]
    for loco_group in np.unique(loco_groups).tolist():
        here, order, parts = np.flatnonzero(loco_groups == loco_group), [], []
        tests = [test(scorer, loco_group, settings) for test in VARIANT_TESTS]
        screen = partial(_worth_reading, scorer, settings, results, here)
        for places, block in scorer.reader.screened_blocks(rows[here], screen):
            order.append(places)
            parts.append(scorer.scores(block, loco_group, settings.min_mac))
            list_few_carriers(block, parts[-1])
            for test in tests:
                test.see(block, parts[-1])
        if not parts:
            continue
        here, scores = here[np.concatenate(order)], Scores.concatenate(parts)
        scores = scores._replace(info=scorer.reader.info(rows[here], scores.info))
        results["effect_allele_frequency"][here], results["n"][here] = scores.frequency, scores.called
        results["note"][here] = untestable(scorer, scores, settings, settings.min_mac)
        if scorer.view.encoding == "dosage":
            results["info"][here] = scores.info
        tested = results["note"][here] == Reason.NONE
        here, scores = here[tested], scores.take(tested)
        for test in tests:
            for column, values in zip(test.columns, test.results(scores, tested), strict=True):
                results[column.name][here] = values
    results[OMNIBUS.name] = omnibus(scorer, results["neg_log_10_p_value"], results["neg_log_10_p_trait"])
    return results


def _worth_reading(
    scorer: Scorer,
    settings: Settings,
    results: Results,
    here: np.ndarray,
    places: np.ndarray,
    alleles: np.ndarray,
    called: np.ndarray,
) -> np.ndarray:
    """Settle what the store's allele counts can without any genotypes, for the `places` among `here` of `results`.

    They are the analysed samples' own only if all are analysed. Otherwise they still show that a variant is below
    --min-maf even if all its minor alleles are in the analysed samples; its frequency is then NaN and `n` 0.
    """
    if scorer.reader.ploidy is not None:  # Recoding changes the counts.
        return np.ones(len(called), bool)
    minor, here = np.minimum(alleles, 2 * called - alleles), here[places]
    if n_left_out := scorer.reader.n_stored - scorer.n:
        too_rare = minor < settings.min_maf * 2 * (called - n_left_out) - 1e-9
        results["note"][here[too_rare]] = np.where(minor[too_rare] == 0, Reason.MONOMORPHIC, Reason.FREQUENCY)
    else:
        results["n"][here], results["note"][here] = called, reasons(scorer.n, called, minor, settings, settings.min_mac)
        results["effect_allele_frequency"][here] = alleles / np.where(called > 0, 2 * called, np.nan)
    return results["note"][here] == Reason.NONE
