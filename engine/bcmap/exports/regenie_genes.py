"""Each trait's tests of sets and genes, in the rows and columns of regenie's gene-based tests."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from bcmap.errors import InputError
from bcmap.exports.chromosomes import chromosome_labels
from bcmap.exports.regenie import SPACED
from bcmap.exports.source import Source
from bcmap.exports.tables import file_stems
from bcmap.results.each import TiledArray
from bcmap.results.text import BGZF_END, bgzf, format_rows
from bcmap_storage.genotypes.order import natural_order

_HEADER = "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA"
_TESTS = {"ADD": "burden", "ADD-SKAT": "skat", "ADD-SKATO": "skato", "ADD-ACATV": "acatv"}
_BLANK = {"ALLELE0": "", "ALLELE1": "", "A1FREQ": np.nan, "BETA": np.nan, "SE": np.nan, "EXTRA": "DF=NA"}
_ROWS_AT_ONCE = 16384

Rows = dict[str, Any]  # By heading, with one value or one for each row. `gene` and `set` are the rows' numbers.


class RegenieGenes:
    def __init__(self, source: Source, traits: Sequence[int]) -> None:
        if "gene" not in source.arrays:
            raise InputError(
                f"--format regenie-genes: {source.folder.root} has no tests of genes. Scan it with --sets and "
                "--overwrite."
            )
        self._source, stems, labels = (
            source,
            file_stems(source.traits),
            chromosome_labels(source.genome, source.autosomes),
        )
        self.names = {trait: f"{stems[trait]}.genes.regenie.gz" for trait in traits}
        self._genes, self._positions = self._read("gene"), self._read("gene_base_pair_location")
        self._chromosomes = np.array([labels.get(name, name) for name in self._read("gene_chromosome")], object)
        places = [*zip(map(natural_order, self._chromosomes), self._positions.tolist(), strict=True)]
        self._ranks = np.argsort(sorted(range(len(places)), key=places.__getitem__))
        genes, masks, cutoffs = (self._read(f"set_{name}") for name in ("gene", "mask", "maf_cutoff"))
        masks, cutoffs = (np.where(names == "", "all", names) for names in (masks, cutoffs))
        number, alleles = {gene: index for index, gene in enumerate(self._genes)}, masks + "." + cutoffs
        self._sets = {"ID": genes + "." + alleles, "ALLELE0": "ref", "ALLELE1": alleles, "set": np.arange(len(genes))}
        self._sets["gene"] = np.array([number[gene] for gene in genes])
        listed = ";".join(f'{mask}=""' for mask in dict.fromkeys(masks))
        self._header = f"##MASKS=<{listed}>\n{_HEADER}\n".encode()

    def _read(self, name: str, trait: int | None = None) -> np.ndarray:
        array = self._source.arrays[name]
        if trait is None or len(array.shape) == 1:
            return array.read()
        if isinstance(array, TiledArray):
            return array.of_batch(trait).read()[:, 0]
        return np.concatenate([chunk[:, trait].copy() for chunk in array.chunks()])

    def file(self, trait: int) -> tuple[bytes, int]:
        """The compressed table, in which each gene's sets are followed by its GENE_P, and the number of its rows."""
        parts = [_tested(_BLANK | rows) for rows in (*self._set_rows(trait), self._gene_rows(trait))]
        table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        table["CHROM"], table["GENPOS"] = self._chromosomes[table["gene"]], self._positions[table["gene"]]
        table["CHISQ"] = ndtri_exp(-table["LOG10P"] * math.log(10) - math.log(2)) ** 2
        order, blocks = np.lexsort((table["set"], self._ranks[table["gene"]])), [bgzf(self._header)]
        for start in range(0, len(order), _ROWS_AT_ONCE):
            columns = [table[name][order[start : start + _ROWS_AT_ONCE]] for name in _HEADER.split()]
            blocks.append(bgzf(format_rows(columns).translate(SPACED)))
        return b"".join([*blocks, BGZF_END]), len(order)

    def _set_rows(self, trait: int) -> list[Rows]:
        shared = self._sets | {"N": self._read("set_n_trait", trait)}
        rows = [
            shared | {"TEST": test, "LOG10P": self._read(f"set_neg_log_10_p_{name}_trait", trait)}
            for test, name in _TESTS.items()
        ]
        rows[0] |= {"BETA": self._read("set_beta", trait), "SE": self._read("set_standard_error", trait)}
        n = self._source.model["n_per_trait"][trait] if self._source.is_each else self._source.model["n"]
        rows[0] |= {"A1FREQ": self._read("set_carriers", trait) / (2 * n), "EXTRA": "DF=1"}
        return rows

    def _gene_rows(self, trait: int) -> Rows:
        """The mask that drives a gene is named for the trait that drives it."""
        source, masks = self._source, np.full(len(self._genes), "", object)
        if not source.is_each:
            drives = (self._read("gene_best_trait") == source.traits[trait]) | (len(source.traits) == 1)
            masks[drives] = self._read("gene_best_mask")[drives]
        return {
            "gene": np.arange(len(self._genes)),
            "set": source.arrays["set"].shape[0],
            "ID": self._genes,
            "N": source.model["n_per_trait"][trait],
            "TEST": "GENE_P",
            "LOG10P": self._read("gene_neg_log_10_p_trait", trait),
            "EXTRA": np.where(masks != "", "DF=NA;STRONGEST_MASK=" + masks, "DF=NA"),
        }


def _tested(rows: Rows) -> Rows:
    tested = ~np.isnan(rows["LOG10P"])
    columns = {name: np.array(value, object) if isinstance(value, str) else value for name, value in rows.items()}
    return {name: np.broadcast_to(column, len(tested))[tested] for name, column in columns.items()}
