"""Many traits, each tested alone on its own people, in one pass over the genotypes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.filters import Reason, untestable
from bcmap.association.genome import Scorers
from bcmap.association.marginal import MarginalTests
from bcmap.association.spa import list_few_carriers
from bcmap.association.variants import Results
from bcmap.kernels.blocks import Block, PackedBlock, SampleGroups
from bcmap.scoring.each import SharedModel, TraitModel, with_whitening
from bcmap.scoring.ploidy import Ploidy, pseudoautosomal_ranges, x_rows
from bcmap.scoring.reading import GenotypeReader
from bcmap.scoring.scorer import Scorer, as_quality, place_samples
from bcmap.scoring.stacked import StackedProducts
from bcmap.scoring.x_model import x_score_model
from bcmap_storage.store.reader import Store

TRAIT_COLUMNS = tuple(c._replace(dtype=c.dtype.replace("64", "32")) for c in MarginalTests.columns)
SHARED_COLUMNS = (
    Column("effect_allele_frequency"),
    Column("n", "int32"),
    Column("note", "string"),
    Column("info", "float32"),
)
BLOCK_BYTES = 32 << 20  # Each trait's turn at a block has a fixed cost, so blocks are large.


@dataclass(frozen=True)
class Readers:
    """Of everyone with any of the traits: for the autosomes, and for X if some have a single copy of it."""

    store: Store
    shared: SharedModel
    autosomal: GenotypeReader
    x: GenotypeReader | None

    @classmethod
    def of(
        cls, shared: SharedModel, store: Store, par: Sequence[str], wanted: Callable[[np.ndarray], np.ndarray]
    ) -> "Readers":
        """`wanted` tells which rows are scanned."""
        pseudoautosomal_ranges(par)
        reader, ploidy = GenotypeReader(store, place_samples(shared.samples, store)), None
        if wanted(x_rows(store)[0]).any():
            sex = np.where(shared.samples.sex > 0, shared.samples.sex, store.samples().sex[reader.samples])
            ploidy = Ploidy.of(store, reader.view, sex, par)
        return cls(store, shared, reader, GenotypeReader(store, reader.samples, ploidy=ploidy) if ploidy else None)

    def scorers(self, name: str, trait: TraitModel) -> tuple[Scorer, Scorer | None]:
        model = self.shared.score_model(name, trait)
        autosomal = Scorer(model, self.store, reader=self.autosomal.restricted(trait.members))
        if self.x is None:
            return autosomal, None
        reader = self.x.restricted(trait.members)
        assert reader.ploidy is not None
        return autosomal, Scorer(x_score_model(model, reader.ploidy, reader.view), self.store, reader=reader)

    def for_sets(self, name: str, trait: TraitModel) -> Scorers:
        """With readers of the trait's own people. They have every LOCO group, even if the trait needs none."""
        model = with_whitening(self.shared.score_model(name, trait))
        if len(model.weights) == 1:
            model = replace(model, weights=model.weights * (1 + self.shared.loco_groups.max(initial=0)))
        if self.x is None or self.x.ploidy is None:
            return Scorers(Scorer(model, self.store))
        autosomal = Scorer(model, self.store)
        ploidy = self.x.ploidy.of_samples(trait.members, autosomal.view)
        return Scorers(autosomal, Scorer(x_score_model(model, ploidy, autosomal.view), self.store, ploidy))


@dataclass(frozen=True)
class TraitBatch:
    """Each trait has a pair of scorers, as `Readers.scorers` gives them, and its `members` among all the people."""

    readers: Readers
    scorers: list[tuple[Scorer, Scorer | None]]
    members: list[np.ndarray]

    @classmethod
    def of(cls, readers: Readers, traits: dict[str, TraitModel]) -> "TraitBatch":
        scorers = [readers.scorers(name, trait) for name, trait in traits.items()]
        return cls(readers, scorers, [trait.members for trait in traits.values()])

    @cached_property
    def _together(self) -> SampleGroups:
        return SampleGroups(self.readers.autosomal.view, self.members)

    def scan(self, rows: np.ndarray, contigs: np.ndarray, settings: Settings) -> Results:
        """`TRAIT_COLUMNS`, and `SHARED_COLUMNS` among all the people. `note` holds a `Reason` that no trait escapes."""
        results = {c.name: c.blank(len(rows), len(self.scorers)).astype(c.dtype) for c in TRAIT_COLUMNS}
        results |= {c.name: c.blank(len(rows), 1) for c in SHARED_COLUMNS}
        x = self.readers.x
        on_x = x.ploidy.covers(rows) if x and x.ploidy else np.zeros(len(rows), bool)
        groups = np.where(on_x, -1, np.max([scorer.loco_of_contig for scorer, _ in self.scorers], axis=0)[contigs])
        for group in np.unique(groups).tolist():
            here, reader = np.flatnonzero(groups == group), x if x and group < 0 else self.readers.autosomal
            scorers = [own_x if own_x and group < 0 else autosomal for autosomal, own_x in self.scorers]
            loco_groups = [int(scorer.loco_of_contig[contigs[here[0]]]) for scorer in scorers]
            traits = list(zip(scorers, loco_groups, self.members, strict=True))
            stacked = cache(partial(StackedProducts, reader.view, self.readers.shared.basis, traits))
            for places, block in reader.screened_blocks(rows[here], size=BLOCK_BYTES):
                info = reader.info(rows[here[places]], np.full(len(places), np.nan))
                for name, values in _shared_columns(reader, block, info, settings).items():
                    results[name][here[places]] = values
                products = stacked().of(block) if type(block) is PackedBlock else None
                own_blocks = block.restricted(self._together, [scorer.reader.groups for scorer in scorers])
                for a, (scorer, loco_group, own) in enumerate(zip(scorers, loco_groups, own_blocks, strict=True)):
                    known = None if products is None else stacked().of_trait(products, a, own)
                    tested, found = _test(scorer, loco_group, own, known, info, settings)
                    for column, values in zip(TRAIT_COLUMNS, found, strict=True):
                        results[column.name][here[places[tested]], a] = values[:, 0]
        return results


def _test(
    scorer: Scorer, loco_group: int, block: Block, known: np.ndarray | None, info: np.ndarray, settings: Settings
) -> tuple[np.ndarray, list[np.ndarray]]:
    scores = scorer.scores(block, loco_group, settings.min_mac, known)
    np.copyto(scores.info, info, where=~np.isnan(info))
    list_few_carriers(block, scores)
    (test := MarginalTests(scorer, loco_group, settings)).see(block, scores)
    tested = untestable(scorer, scores, settings, settings.min_mac) == Reason.NONE
    return tested, test.results(scores if tested.all() else scores.take(tested), tested)


def _shared_columns(reader: GenotypeReader, block: Block, info: np.ndarray, settings: Settings) -> Results:
    dosages, variability = reader.view.encoding == "dosage", 1 + (reader.ploidy.haploid.mean() if reader.ploidy else 0)
    called, total, mean = block.sums.called[:, 0], block.sums.total[:, 0], block.sums.mean
    mac, reasons = np.minimum(total, 2 * called - total), [Reason.NO_CALLS, Reason.MONOMORPHIC, Reason.COUNT]
    found = {"n": called, "note": np.select([called == 0, mac == 0, mac < settings.min_mac], reasons)}
    with np.errstate(invalid="ignore", divide="ignore"):
        found["effect_allele_frequency"] = total / (2 * called)
        if dosages:
            r2 = block.sums.centred_squares / called / (mean * (1 - mean / 2) * variability)
            found["info"] = np.where(np.isnan(info), as_quality(r2, block), info)
    return found
