"""The data of the Manhattan and QQ plots and of loci by traits, as `plots.js` draws them."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from bcmap.report.arrays import ResultArrays
from bcmap.report.band import expected, simultaneous_band
from bcmap.report.calibration import LARGEST, Distribution
from bcmap.report.embedding import Data, labels, numbers
from bcmap.report.genes import GeneSummary, cutoff_name
from bcmap.report.genome import COLUMNS, ROW_SCALE, ROWS_PER_UNIT, GenomeAxis, Manhattan
from bcmap.report.loci import Lead
from bcmap.report.markup import counted, number
from bcmap.report.peaks import GENOME_WIDE, SUGGESTIVE
from bcmap.report.summary import OF_TRAIT, Track, VariantSummary

KNEE = 20.0  # If a peak is over twice as tall, the axis is logarithmic from here.
_QQ_TAIL, _QQ_POINTS, _BAND_POINTS = 60, 170, 24
_GRID_BYTES = 1_600_000  # Compressed, for all tracks together.


def depths(values: Sequence[float] | np.ndarray) -> list[float | None]:
    """-log10 p, with a further decimal where the same p-value may be read in a table too."""
    clipped = np.clip(np.asarray(values, float), 0, LARGEST)
    return numbers(np.where(clipped < SUGGESTIVE, clipped.round(3), clipped), 4)


def described(arrays: ResultArrays, groups: Sequence[np.ndarray]) -> list[Data]:
    """What a tooltip says of the variants in each group of rows."""
    names = "variant_id", "chromosome", "base_pair_location", "effect_allele", "other_allele"
    return [
        {"id": labels(ids), "chromosome": labels(contigs), "position": positions.tolist()}
        | {"effect": labels(effect, 12), "other": labels(other, 12)}
        for ids, contigs, positions, effect, other in zip(*(arrays.take_each(n, groups) for n in names), strict=True)
    ]


def _axis(axis: GenomeAxis) -> Data:
    starts, widths = axis.starts[axis.order], axis.widths[axis.order]
    names = labels((axis.names[code] for code in axis.order), 16)
    return {"names": names, "centres": numbers(starts + widths / 2, 5), "ends": numbers(starts + widths, 5)}


def _grid(cells: np.ndarray, most_bytes: int) -> Data:
    """Rows are merged, `step` into one, until they compress to `most_bytes`."""
    step = 1
    while len(zlib.compress(packed := base64.b64encode(np.packbits(cells).tobytes()), 4)) > most_bytes and step < 16:
        cells, step = np.logical_or.reduceat(cells, np.arange(0, len(cells), 2)), 2 * step
    return {"cells": packed.decode(), "columns": COLUMNS, "step": step, "scale": ROW_SCALE, "perUnit": ROWS_PER_UNIT}


def _manhattan(plot: Manhattan, threshold: float, n_plots: int = 1) -> Data:
    grid = _grid(plot.cells, _GRID_BYTES // n_plots)
    return {"grid": grid, "x": numbers(plot.x, 5), "value": depths(plot.values), "threshold": threshold, "knee": KNEE}


@lru_cache(maxsize=16)
def _under_the_null(n: int) -> tuple[np.ndarray, Data]:
    """Every rank in the tail and enough of the others that their points touch, with where they are expected."""

    def spaced(count: int) -> np.ndarray:
        return np.unique(np.geomspace(1, n, count).round().astype(np.int64))

    ranks, few = np.union1d(np.arange(1, min(n, _QQ_TAIL) + 1), spaced(_QQ_POINTS)), spaced(_BAND_POINTS)
    band = [numbers(values, 2) for values in (expected(few, n), *simultaneous_band(few, n))]
    return ranks, {"expected": numbers(expected(ranks, n), 3), "band": band}


def qq_panel(title: str, series: dict[str, Distribution]) -> Data:
    """Each series has its own band, because that depends on how many tests there are."""
    curves = []
    for name, distribution in series.items():
        if distribution.n:
            ranks, null = _under_the_null(distribution.n)
            curves.append(null | {"name": name, "observed": numbers(distribution.at_ranks(ranks), 3)})
    return {"title": title, "series": curves, "knee": KNEE}


def _variant_panel(title: str, distribution: Distribution) -> Data:
    facts = f"{counted(distribution.n, 'variant')}, λ = {number(distribution.genomic_lambda, '.2f')}"
    return qq_panel(f"{title}{facts}", {"": distribution})


def _marks(track: Track, leads: Sequence[Lead]) -> Iterator[Data]:
    """The listed loci whose leads are significant in this test."""
    for index, lead in enumerate(leads):
        value = lead.results[track.array] if track.trait is None else lead.results[OF_TRAIT][track.trait]
        if value > GENOME_WIDE:
            label = " ".join([str(index + 1), *labels(lead.locus.nearest_genes[:1], 14)])
            yield {"locus": index, "x": round(lead.x, 5), "value": depths([value])[0], "label": label}


def variant_plots(arrays: ResultArrays, variants: VariantSummary, leads: Sequence[Lead]) -> Iterator[tuple[str, Data]]:
    """The axis, and each track's plots. The first QQ panel has all its variants, and the others a class of MAF."""
    yield "axis", _axis(variants.axis)
    tracks = variants.tracks
    named = described(arrays, [track.manhattan.rows for track in tracks])
    columns = {i: track.trait or 0 for i, track in enumerate(tracks) if track.trait is not None or len(tracks) == 1}
    for name in ("beta", "standard_error"):
        found = arrays.of_traits(name, [tracks[i].manhattan.rows for i in columns], list(columns.values()))
        for index, values in zip(columns, found, strict=True):
            named[index][name] = _three_digits(values)
    for index, track in enumerate(tracks):
        panels = [_variant_panel("", track.overall)]
        panels += [_variant_panel(f"{label}: ", one) for label, one in track.by_frequency.items()]
        more = {"axis": "axis", "suggestive": SUGGESTIVE, "marks": list(_marks(track, leads)), "panels": panels}
        yield f"track-{index}", _manhattan(track.manhattan, GENOME_WIDE, len(tracks)) | named[index] | more


def _three_digits(values: np.ndarray) -> list[float | None]:
    return [
        float(f"{value:.3g}") if finite else None
        for value, finite in zip(values.tolist(), np.isfinite(values).tolist(), strict=True)
    ]


def gene_plots(genes: GeneSummary) -> Iterator[tuple[str, Data]]:
    yield "gene-axis", _axis(genes.axis)
    marks = [
        {"x": round(gene.x, 5), "value": depths([gene.value])[0], "label": labels([gene.name], 16)[0]}
        for gene in genes.top
        if gene.value > genes.threshold
    ]
    names, contigs, positions = genes.named
    named = {"id": labels(names), "chromosome": labels(contigs), "position": positions.tolist()}
    yield "genes", _manhattan(genes.manhattan, genes.threshold) | named | {"axis": "gene-axis", "marks": marks}
    panels = [
        qq_panel(
            f"{labels([mask], 30)[0] or 'All variants'}: {counted(sum(one.n for one in series.values()), 'set')}",
            {cutoff_name(cutoff): one for cutoff, one in series.items()},
        )
        for mask, series in genes.by_mask.items()
    ]
    yield "masks", {"panels": panels}


def loci_by_traits(variants: VariantSummary, leads: Sequence[Lead]) -> Data:
    """Traits stand in the order of the loci at which they are strongest, and those with no hit there come last."""
    traits = np.array([track.trait for track in variants.tracks])
    values = np.nan_to_num([lead.results[OF_TRAIT][traits] for lead in leads])
    order = np.argsort(np.where(values.max(axis=0) > GENOME_WIDE, values.argmax(axis=0), len(leads)), kind="stable")
    names = [(*lead.locus.nearest_genes, lead.locus.variant_id)[0] for lead in leads]
    return {
        "loci": [f"{rank} {name}" for rank, name in enumerate(labels(names, 18), 1)],
        "tracks": order.tolist(),
        "traits": labels(variants.traits[a] for a in traits[order]),
        "value": [depths(lead.results[OF_TRAIT][traits[order]]) for lead in leads],
        "threshold": GENOME_WIDE,
    } | {
        name: [_three_digits(lead.results[name][traits[order]]) for lead in leads]
        for name in ("beta", "standard_error")
    }
