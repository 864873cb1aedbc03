"""Reduces the genes in `results.zarr`, and the sets under each mask, to what the page shows."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.report.calibration import LARGEST, Distribution
from bcmap.report.genome import GenomeAxis, Manhattan
from bcmap.report.peaks import LISTED
from bcmap.results.strings import Strings
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group

MOST_MASKS = 12
_MOST_NAMED = 30_000
OTHER_MASKS = "All other masks"  # The name of a mask is one word.
_OF_GENE = "chromosome", "base_pair_location", "best_mask", "best_maf_cutoff", "best_test", "best_trait"
_OF_SET = "n_variants", "carriers", "case_carriers", "beta", "standard_error", "neg_log_10_p_burden_trait"


@dataclass(frozen=True)
class TopGene:
    """`value` is -log10 p, and `x` its place in the Manhattan plot. The rest are named as the arrays of the results.

    Those from `n_variants` on are of the set that drives the gene, and the last four run over traits.
    """

    name: str
    value: float
    x: float
    chromosome: str
    base_pair_location: int
    best_mask: str
    best_maf_cutoff: str
    best_test: str
    best_trait: str
    n_variants: int
    carriers: int
    case_carriers: np.ndarray
    beta: np.ndarray
    standard_error: np.ndarray
    neg_log_10_p_burden_trait: np.ndarray


@dataclass(frozen=True)
class GeneSummary:
    """`by_mask` has the sets' p-values for each mask and cut-off. `pooled` says that a mask stands for several.

    `named` has the names, contigs and positions of the Manhattan plot's named points.
    """

    n_tested: int
    n_significant: int
    threshold: float
    axis: GenomeAxis
    manhattan: Manhattan
    named: tuple[np.ndarray, np.ndarray, np.ndarray]
    top: list[TopGene]
    by_mask: dict[str, dict[str, Distribution]]
    pooled: bool


def cutoff_name(cutoff: str) -> str:
    return {"": "", "singleton": "singletons"}.get(cutoff, f"MAF ≤ {cutoff}")


def summarise_genes(results: Location) -> GeneSummary | None:
    """None if the results have no tested gene."""
    if not is_group(results / "gene"):
        return None

    def read(name: str, rows: np.ndarray | None = None) -> Any:
        array = Array.open(results / name)
        return array.read() if rows is None else array.take(rows)

    values = read("gene_neg_log_10_p_value")
    if not len(tested := np.flatnonzero(~np.isnan(values))):
        return None
    values, names = np.clip(values[tested], 0, LARGEST), read("gene", tested)
    genes, places = {name: read(f"gene_{name}", tested) for name in _OF_GENE}, np.arange(len(tested))
    contigs, positions = genes["chromosome"], genes["base_pair_location"]
    axis, manhattan = GenomeAxis([(places, *Strings.of(contigs).distinct(), positions)]), Manhattan(_MOST_NAMED)
    manhattan.add(places, x := axis.x(places, axis.encode(contigs), positions), values)

    top, masks, cutoffs = np.argsort(-values, kind="stable")[:LISTED], read("set_mask"), read("set_maf_cutoff")
    row_of = {key: row for row, key in enumerate(zip(read("set_gene"), masks, cutoffs, strict=True))}
    rows = np.array([row_of[names[g], genes["best_mask"][g], genes["best_maf_cutoff"][g]] for g in top])
    columns = [one[top] for one in (names, values, x, *genes.values())] + [read(f"set_{n}", rows) for n in _OF_SET]
    threshold = group_attributes(results)["gene_threshold"]
    return GeneSummary(
        len(tested),
        int(np.sum(values > threshold)),
        threshold,
        axis,
        manhattan,
        (names[manhattan.rows], contigs[manhattan.rows], positions[manhattan.rows]),
        [TopGene(*fields) for fields in zip(*columns, strict=True)],
        *_by_mask(masks, cutoffs, read("set_neg_log_10_p_combined")),
    )


def _by_mask(
    masks: np.ndarray, cutoffs: np.ndarray, values: np.ndarray
) -> tuple[dict[str, dict[str, Distribution]], bool]:
    tested = np.flatnonzero(~np.isnan(values))
    panel_of, rows = _panels(Counter(masks[tested])), defaultdict(list)
    for row in tested.tolist():
        rows[panel_of[masks[row]], cutoffs[row]].append(row)
    found: dict[str, dict[str, Distribution]] = {}
    for (panel, cutoff), members in sorted(rows.items(), key=lambda item: (item[0][0] == OTHER_MASKS, item[0])):
        found.setdefault(panel, {})[cutoff] = distribution = Distribution()
        distribution.add(np.clip(values[members], 0, LARGEST))
    return found, any(mask != panel for mask, panel in panel_of.items())


def _panels(sizes: Counter[str]) -> dict[str, str]:
    """Each mask's panel. If there are too many, DOMAIN.MASK goes with MASK, and then the least used go together."""
    if len(sizes) <= MOST_MASKS:
        return {mask: mask for mask in sizes}
    bare, totals = {mask: mask.rpartition(".")[2] for mask in sizes}, Counter[str]()
    for mask, size in sizes.items():
        totals[bare[mask]] += size
    kept = dict(totals.most_common(MOST_MASKS - (len(totals) > MOST_MASKS)))
    return {mask: name if name in kept else OTHER_MASKS for mask, name in bare.items()}
