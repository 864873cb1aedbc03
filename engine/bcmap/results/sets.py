"""The rows of `sets.tsv`, `genes.tsv` and `gene_variants.tsv`, put together from the batches of a scan."""

from functools import cached_property
from itertools import compress, groupby

import numpy as np

from bcmap.association.genes import combine_genes, threshold
from bcmap.association.sets.combined import COMBINED
from bcmap.association.sets.scan import untested_sets
from bcmap.association.variants import Results
from bcmap.results.schema import GENES, MEMBERS, SETS, Table
from bcmap.selection.membership import ResolvedSet
from bcmap_storage.store.reader import VariantTable


class SetTables:
    """A set has a row for each of its cut-offs. `notes` gives the text for each code of the column `note`."""

    def __init__(self, sets: list[ResolvedSet], variants: VariantTable, traits: list[str], notes: tuple[str, ...]):
        self.sets, self._variants, self._traits, self._notes = sets, variants, traits, notes
        self._cutoffs = sets[0].cutoffs or ("",)
        self.gene_names, self.n_rows = list(dict.fromkeys(one.gene for one in sets)), len(sets) * len(self._cutoffs)
        self.threshold, self._number = threshold(len(self.gene_names)), {one.name: k for k, one in enumerate(sets)}
        self._gene_number = {name: number for number, name in enumerate(self.gene_names)}
        self._gene = self._each_row([self._gene_number[one.gene] for one in sets], int)
        self._results, self._members = untested_sets(self.n_rows, len(traits)), list[Results]()
        self._results["n_variants"][:] = self._each_row([len(one.rows) for one in sets], int)

    def _each_row(self, values: list, dtype: type = object) -> np.ndarray:
        return np.repeat(np.array(values, dtype), len(self._cutoffs))

    def add_sets(self, sets: list[ResolvedSet], results: Results) -> None:
        firsts = np.array([self._number[one.name] for one in sets]) * len(self._cutoffs)
        for name, values in results.items():
            self._results[name][(firsts[:, None] + np.arange(len(self._cutoffs))).ravel()] = values

    @cached_property
    def _combined(self) -> tuple[Results, np.ndarray]:
        counted = np.where(self._each_row([one.control for one in self.sets], bool), -1, self._gene)
        return combine_genes(self._results, counted, len(self.gene_names))

    @property
    def genes(self) -> Results:
        """Once all the sets have been added."""
        return self._combined[0]

    @property
    def best_sets(self) -> np.ndarray:
        """The row that drives each gene, or -1."""
        return self._combined[1][0]

    def add_members(self, sets: list[ResolvedSet], results: Results) -> None:
        """From `leave_one_out`."""
        genes = [list(own) for _, own in groupby(sets, key=lambda one: one.gene)]
        each = zip(results["gene"].tolist(), results.pop("sets").tolist(), strict=True)
        masks = [",".join(one.mask for one in compress(genes[gene], marks)) for gene, marks in each]
        numbers = np.array([self._gene_number[own[0].gene] for own in genes])
        self._members.append(results | {"gene": numbers[results["gene"]], "masks": np.array(masks, object)})

    def tables(self) -> dict[Table, Results]:
        names, cutoffs = np.array(self.gene_names, object), np.tile(np.array(self._cutoffs, object), len(self.sets))
        place, masks = self._places(), self._each_row([one.mask for one in self.sets])
        given = self._each_row([one.note for one in self.sets])
        notes = np.where(given != "", given, np.array(self._notes, object)[self._results["note"]])
        sets = self._results | {name: values[self._gene] for name, values in place.items()}
        sets["set"] = self._each_row([one.name for one in self.sets]) + np.where(cutoffs == "", "", "." + cutoffs)
        sets |= {"gene": names[self._gene], "mask": masks, "maf_cutoff": cutoffs, "note": notes}
        genes, (row, trait, test) = self._combined
        labels = {"best_mask": (masks, row), "best_maf_cutoff": (cutoffs, row)}
        labels |= {"best_trait": (np.array(self._traits, object), trait), "best_test": (np.array([*COMBINED]), test)}
        genes = genes | {name: np.where(codes < 0, "", texts[codes]) for name, (texts, codes) in labels.items()}
        genes |= place | {"gene": names, "note": np.where(row < 0, "no set can be tested", "")}
        return {SETS: sets, GENES: genes, MEMBERS: self._member_rows(names)}

    def _places(self) -> Results:
        """Of each gene's first variant."""
        first = np.full(len(self.gene_names), len(self._variants))
        for one in self.sets:
            first[self._gene_number[one.gene]] = one.rows[:1].min(initial=first[self._gene_number[one.gene]])
        known, described = first < len(self._variants), self._described(first % len(self._variants))
        chromosome, position = described["chromosome"], described["base_pair_location"]
        return {"chromosome": np.where(known, chromosome, ""), "base_pair_location": position * known}

    def _described(self, rows: np.ndarray) -> Results:
        distinct, index = np.unique(rows, return_inverse=True)
        found = self._variants.take(distinct)
        columns = {"chromosome": found.contig, "base_pair_location": found.position, "variant_id": found.id}
        columns |= {"effect_allele": found.effect_allele, "other_allele": found.other_allele}
        return {name: values[index] for name, values in columns.items()}

    def _member_rows(self, gene_names: np.ndarray) -> Results:
        if not any(len(part["row"]) for part in self._members):
            return {column.name: column.blank(0, len(self._traits)) for column in MEMBERS.columns}
        joined = {name: np.concatenate([part[name] for part in self._members]) for name in self._members[0]}
        order = np.argsort(joined["gene"], kind="stable")
        joined = {name: values[order] for name, values in joined.items()}
        return joined | self._described(joined["row"]) | {"gene": gene_names[joined["gene"]]}
