"""From a scan's associations to its loci, as tasks: clump, let strong leads absorb others, and fill the windows."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bcmap.kernels.small_matrices import to_correlation
from bcmap.loci.adjusted import adjusted_ld
from bcmap.loci.clumping import Rules, absorbed, clump, neighbourhoods, runs
from bcmap.loci.panel import BLOCK_BYTES, Panel
from bcmap.loci.sources import GONE, Located, Source, Sources, members_of
from bcmap.loci.statistics import Associations, Statistics
from bcmap.results.folder import OutputFolder
from bcmap.results.loci import Locus, Window
from bcmap.runtime.executor import Executor
from bcmap.scoring.model import ScoreModel
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.store.reader import Store

WINDOWS = 30
_WINDOW_VARIANTS = 10_000
_FLANKS = 100_000, 1_000_000
_TESTS_AT_ONCE = 64  # They share each read of the genotypes.
_TASK_BYTES = 4 * BLOCK_BYTES
_MOST_HELD = 256 << 20


@dataclass(frozen=True)
class _Job:
    sources: list[Source | None]
    rules: Rules
    members: dict[int, np.ndarray | None]
    room: int = 0


@dataclass(frozen=True)
class _Clumps:
    """One test's candidates on one chromosome, each with the index of its lead among them or -1."""

    test: int
    variants: Located
    depths: np.ndarray
    leads: np.ndarray

    @property
    def heads(self) -> np.ndarray:
        return np.flatnonzero(self.leads == np.arange(len(self.leads)))


def find_loci(
    folder: OutputFolder,
    statistics: Statistics,
    found: Associations,
    rules: Rules,
    executor: Executor,
    scanned: Store | None,
) -> tuple[list[Locus], list[str]]:
    """The loci without genes, strongest first, and a warning if any had to do without genotypes."""
    rows, index = np.unique(found.rows, return_inverse=True)
    names, codes = statistics.chromosomes(rows)
    codes = codes[index]
    wanted = {names[code]: code for code in np.unique(codes[found.depths >= rules.lead]).tolist()}
    sources, items = Sources(folder, list(wanted), executor, scanned), []
    for name, code in wanted.items():
        here = found.take(codes == code)
        here = here.take(np.isin(here.tests, here.tests[here.depths >= rules.lead]))
        items.append((sources.locate(statistics, name, np.unique(here.rows)), here))
    clumps = _clump_all(sources, items, rules, executor)
    if rules.absorbs:
        clumps = _absorb_all(sources, clumps, rules, executor)
    traits = sources.fit.summary["traits"] if statistics.each else [None]
    loci = _with_windows(_described(clumps, statistics, traits, rules), traits, statistics, sources, rules, executor)
    if not (gone := [variants.chromosome for variants, _ in items if (variants.owners == GONE).any()]):
        return loci, []
    cause = " ".join(sources.faults[:1]) or "Some of the scanned variants are no longer in them."
    return loci, [
        f"Loci on chromosome {', '.join(gone)} are by distance alone where the genotypes cannot be read, so one signal "
        f"may give several, or several one. {cause}"
    ]


def _job(sources: Sources, rules: Rules, tests: list[int]) -> _Job:
    is_open = any(sources.opened)
    return _Job(sources.opened, rules, {test: members_of(sources.fit, test) if is_open else None for test in tests})


def _task_bytes(sources: Sources) -> int:
    return _TASK_BYTES + max((source.view.work_bytes for source in sources.opened if source), default=0)


def _clump_all(
    sources: Sources, items: list[tuple[Located, Associations]], rules: Rules, executor: Executor
) -> list[_Clumps]:
    tests, needed, clumps = np.unique(np.concatenate([here.tests for _, here in items])), _task_bytes(sources), []
    room = int(np.clip(executor.room_for_task / executor.threads - needed, 0, _MOST_HELD))
    for start in range(0, len(tests), _TESTS_AT_ONCE):
        batch = tests[start : start + _TESTS_AT_ONCE]
        own = [(variants, here.take(np.isin(here.tests, batch))) for variants, here in items]
        own = [(variants.take(np.isin(variants.rows, here.rows)), here) for variants, here in own if len(here.rows)]
        job = replace(_job(sources, rules, batch.tolist()), room=room)
        clumps += [one for part in executor.map("Clumping", _clump, job, own, needed + room) for one in part]
    return clumps


def _clump(job: _Job, item: tuple[Located, Associations]) -> list[_Clumps]:
    """The tests take turns at each stretch of the chromosome, so that it is read once."""
    (variants, found), clumps = item, {}
    for test in np.unique(found.tests).tolist():
        own = found.take(found.tests == test)
        index = variants.rows.searchsorted(own.rows)
        clumps[test] = _Clumps(test, variants.take(index), own.depths, np.full(len(index), -1))
    is_lead, places = found.depths >= job.rules.lead, variants.positions[variants.rows.searchsorted(found.rows)]
    for run in runs(variants.positions, job.rules.distance):
        start, end = variants.positions[run[[0, -1]]]
        tests = np.unique(found.tests[is_lead & (places >= start) & (places <= end)]).tolist()
        if not tests:
            continue
        panel = Panel(job.sources, variants.take(np.sort(run)), job.room * (len(run) > 1))
        for one in (clumps[test] for test in tests):
            here = np.flatnonzero((one.variants.positions >= start) & (one.variants.positions <= end))
            index = panel.variants.rows.searchsorted(one.variants.rows[here])
            r2_with = partial(_r2_among, panel, index, panel.mask(job.members[one.test]))
            leads = clump(one.variants.positions[here], one.depths[here], job.rules, r2_with)
            one.leads[here[leads >= 0]] = here[leads[leads >= 0]]
    return list(clumps.values())


def _r2_among(panel: Panel, index: np.ndarray, mask: np.ndarray, lead: int, others: np.ndarray) -> np.ndarray:
    return panel.r2(int(index[lead]), index[others], mask)


def _groups(clumps: _Clumps) -> list[np.ndarray]:
    heads = clumps.heads[clumps.variants.owners[clumps.heads] != GONE]
    return [heads[group] for group in neighbourhoods(clumps.variants.positions[heads])]


def _absorb_all(sources: Sources, clumps: list[_Clumps], rules: Rules, executor: Executor) -> list[_Clumps]:
    """A task for each chromosome, or under --each for each trait, so that its model is loaded once."""
    done, waiting, largest = list[_Clumps](), defaultdict[int, list[_Clumps]](list), 0
    for number, one in enumerate(clumps):
        largest = max(largest, size := max(map(len, _groups(one)), default=0))
        (waiting[one.test if sources.fit.summary.get("each") else number] if size else done).append(one)
    if not waiting:
        return done
    row = max(source.view.row_bytes for source in sources.opened if source)
    needed = min(_task_bytes(sources) + 3 * largest * row + 1000 * sources.fit.summary["n"], executor.room_for_task)
    parts = executor.map(
        "Conditioning leads", _absorb, _Job(sources.opened, rules, {}), [*waiting.values()], int(needed)
    )
    return done + [one for part in parts for one in part]


def _absorb(job: _Job, clumps: list[_Clumps]) -> list[_Clumps]:
    found, last = [], None
    for one in clumps:
        parents = np.arange(len(one.leads))
        for group in _groups(one):
            leads, depths = one.variants.take(group), one.depths[group]
            source = job.sources[leads.owners[depths.argmax()]]
            assert source is not None
            if source is not last:
                last, (model, people) = source, source.model(one.test)
            weights = model.weights[loco_group(model, source, leads.chromosome)]
            values = weights.marginal / np.sqrt(weights.marginal_variance)
            panel, evenly = Panel(job.sources, leads), np.ones(len(people))
            ld, scores = adjusted_ld(panel, people, model.covariate_basis, evenly, values)
            traits = to_correlation(values.T @ values)
            parents[group] = group[absorbed(leads.positions, depths, ld, scores, traits, job.rules.lead)]
        found.append(replace(one, leads=np.where(one.leads < 0, -1, parents[one.leads])))
    return found


def loco_group(model: ScoreModel, source: Source, chromosome: str) -> int:
    found = find_contig(chromosome, list(model.loco_contigs), source.store.variants.autosomes)
    return 0 if found is None else int(model.loco_groups[found])


def _described(clumps: list[_Clumps], statistics: Statistics, traits: list, rules: Rules) -> list[Locus]:
    rows = np.unique(np.concatenate([one.variants.rows[one.heads] for one in clumps]))
    labels, loci = dict(zip(rows.tolist(), statistics.labels(rows), strict=True)), []
    for one in sorted(clumps, key=lambda one: one.test):
        order, variants = np.argsort(one.leads, kind="stable"), one.variants
        parts = np.split(order, one.leads[order].searchsorted(one.heads))[1:]
        for head, members in zip(one.heads.tolist(), parts, strict=True):
            row, span = int(variants.rows[head]), variants.positions[members]
            name, effect_allele, other_allele = labels[row]
            locus = Locus(
                trait=traits[one.test],
                row=row,
                chromosome=variants.chromosome,
                position=int(variants.positions[head]),
                variant_id=name,
                effect_allele=effect_allele,
                other_allele=other_allele,
                neg_log_10_p=float(one.depths[head]),
                start=int(span.min()),
                end=int(span.max()),
                n_variants=len(members),
                n_significant=int(np.sum(one.depths[members] >= rules.lead)),
            )
            loci.append(locus)
    return sorted(loci, key=lambda locus: (-locus.neg_log_10_p, locus.row))


def _with_windows(
    loci: list[Locus], traits: list, statistics: Statistics, sources: Sources, rules: Rules, executor: Executor
) -> list[Locus]:
    """Where several traits share a place, the strongest has the window."""
    flank, chosen = int(np.clip(rules.distance, *_FLANKS)), dict[int, Locus]()
    for number, locus in enumerate(loci):
        others = (one for one in chosen.values() if one.trait != locus.trait and one.chromosome == locus.chromosome)
        if locus.position > 0 and all(abs(one.position - locus.position) > flank for one in others):
            chosen[number] = locus
        if len(chosen) == WINDOWS:
            break
    items, numbers = [], list[int]()
    for chromosome in dict.fromkeys(locus.chromosome for locus in chosen.values()):
        (rows, positions), shown = statistics.on(chromosome), {}
        for number, locus in chosen.items():
            if locus.chromosome == chromosome:
                near = rows[(np.abs(positions - locus.position) <= flank) & (positions > 0)]
                depths = np.where(near == locus.row, np.inf, statistics.depths(traits.index(locus.trait), near))
                count = min(np.count_nonzero(~np.isnan(depths)), _WINDOW_VARIANTS)
                shown[number] = np.sort(near[np.argsort(-depths, kind="stable")[:count]])
        variants = sources.locate(statistics, chromosome, np.unique(np.concatenate([*shown.values()])))
        for number, near in shown.items():
            own = variants.take(variants.rows.searchsorted(near))
            items.append((traits.index(loci[number].trait), own, int(near.searchsorted(loci[number].row))))
        numbers += shown
    job = _job(sources, rules, sorted({test for test, _, _ in items}))
    found = executor.map("LD around the top loci", _window_r2, job, items, _task_bytes(sources))
    for number, (_, variants, _), r2 in zip(numbers, items, found, strict=True):
        start, end = max(loci[number].position - flank, 1), loci[number].position + flank
        loci[number] = replace(loci[number], window=Window(start, end, variants.rows, r2, ()))
    return loci


def _window_r2(job: _Job, item: tuple[int, Located, int]) -> np.ndarray:
    test, variants, lead = item
    panel = Panel(job.sources, variants)
    return panel.r2(lead, np.arange(len(variants.rows)), panel.mask(job.members[test]))
