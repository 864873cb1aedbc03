"""The data of each listed locus's regional plot."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bcmap.report.arrays import ResultArrays
from bcmap.report.embedding import Data, labels, numbers
from bcmap.report.loci import Lead
from bcmap.report.peaks import GENOME_WIDE
from bcmap.report.plots import depths, described
from bcmap.report.summary import OF_TRAIT, VariantSummary
from bcmap.results.loci import Window

MOST_TRAITS = 8
_POINTS_IN_ALL, _POINTS_IN_ONE, _MOST_GENES = 45_000, 2500, 200
_FLANK = 500_000  # Of a plot for which clumping left no window.
_LINKED = 0.2


def _windows(arrays: ResultArrays, leads: Sequence[Lead]) -> list[Window]:
    """A lead at position 0 has no known neighbours."""
    loci = [lead.locus for lead in leads]
    found = {i: [np.array([one.row])] for i, one in enumerate(loci) if one.window is None}
    if placed := [i for i in found if loci[i].position > 0]:
        for rows, names, index, positions in arrays.places():
            for i in (i for i in placed if loci[i].chromosome in names):
                near = (index == names.index(loci[i].chromosome)) & (np.abs(positions - loci[i].position) <= _FLANK)
                found[i].append(rows[near & (positions > 0)])

    def plain(i: int) -> Window:
        rows, position = np.unique(np.concatenate(found[i])), loci[i].position
        return Window(max(position - _FLANK, 0), position + _FLANK, rows, np.full(len(rows), np.nan), ())

    return [locus.window or plain(i) for i, locus in enumerate(loci)]


def _thinned(window: Window, lead: int, values: np.ndarray, most: int) -> Window:
    """Keeps the lead, the strongest half of `most`, those in LD with the lead, and an even sample of the others."""
    tested = np.flatnonzero(~np.isnan(values))
    rank = np.argsort(np.argsort(-values[tested], kind="stable"))
    groups = [window.rows[tested] == lead, rank < most // 2, window.r2[tested] >= _LINKED]
    scattered = np.arange(len(tested)) * 0.618034 % 1
    kept = np.sort(tested[np.lexsort((scattered, np.select(groups, [0, 1, 2], 3)))[:most]])
    return replace(window, rows=window.rows[kept], r2=window.r2[kept])


def _genes(window: Window, position: int) -> list[Data]:
    """Those that the plot should find room for first come first."""
    genes = sorted(
        window.genes, key=lambda one: (one.type != "protein_coding", max(one.start - position, position - one.end, 0))
    )
    return [vars(gene) | {"name": labels([gene.name])[0]} for gene in genes[:_MOST_GENES]]


def regional_plots(arrays: ResultArrays, variants: VariantSummary, leads: Sequence[Lead]) -> Iterator[tuple[str, Data]]:
    """Each has the tests of all traits together, and of those strongest at the lead. The first is the locus's own."""
    if not leads:
        return
    windows, traits = _windows(arrays, leads), [lead.strongest_traits[:MOST_TRAITS] for lead in leads]
    groups, most = [window.rows for window in windows], min(_POINTS_IN_ALL // len(leads), _POINTS_IN_ONE)
    if variants.each:
        own = [variants.traits.index(lead.locus.trait or "") for lead in leads]
        traits = [list(dict.fromkeys([a, *others]))[:MOST_TRAITS] for a, others in zip(own, traits, strict=True)]
        values = arrays.of_traits(OF_TRAIT, groups, own)
    else:
        traits = [sorted(some) if len(variants.traits) > 1 else [] for some in traits]
        values = arrays.take_each(variants.headline.array, groups)
    windows = [_thinned(w, lead.locus.row, one, most) for w, lead, one in zip(windows, leads, values, strict=True)]
    groups, track_of = [window.rows for window in windows], {t.trait: i for i, t in enumerate(variants.tracks)}
    shared = {i: arrays.take_each(t.array, groups) for i, t in enumerate(variants.tracks) if t.trait is None}
    repeated = [rows for rows, some in zip(groups, traits, strict=True) for _ in some]
    of_traits = iter(arrays.of_traits(OF_TRAIT, repeated, [a for some in traits for a in some]))
    for index, (lead, window, named) in enumerate(zip(leads, windows, described(arrays, groups), strict=True)):
        tests: list[tuple[str, int | None, np.ndarray]]
        tests = [(variants.tracks[i].name, i, one[index]) for i, one in shared.items()]
        tests += [(variants.traits[a], track_of.get(a), next(of_traits)) for a in traits[index]]
        data = {
            "start": window.start,
            "end": window.end,
            "lead": int(np.searchsorted(window.rows, lead.locus.row)),
            "r2": numbers(window.r2, 3),
            "tested": int(np.sum(~np.isnan(values[index]))),
            "threshold": GENOME_WIDE,
            "tests": [{"name": labels([name])[0], "track": i, "value": depths(one)} for name, i, one in tests],
            "genes": _genes(window, lead.locus.position),
            "allGenes": len(window.genes),
        }
        yield f"locus-{index}", named | data
