"""Each trait in the columns of regenie's step 2, separated by spaces."""

from collections.abc import Iterator, Sequence

import numpy as np

from bcmap.exports.chromosomes import chromosome_labels
from bcmap.exports.source import Chunk, Source
from bcmap.exports.tables import Format, Lines, file_stems, kept_rows, marker_names, repeated, taken
from bcmap.results.text import format_rows

SPACED = bytes.maketrans(b"\t ", b" _")  # A space within a name would shift the columns.


class Regenie(Format):
    def __init__(self, source: Source, traits: Sequence[int]) -> None:
        super().__init__(source)
        stems, self.labels = file_stems(source.traits), chromosome_labels(source.genome, source.autosomes)
        self.names = {trait: f"{stems[trait]}.regenie.gz" for trait in traits}
        info = " INFO" * source.has_info
        self.header = f"CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ{info} N TEST BETA SE CHISQ LOG10P EXTRA\n".encode()

    def lines(self, chunk: Chunk, traits: Sequence[int]) -> Iterator[Lines]:
        chromosome, position = self.chromosomes(chunk), chunk["base_pair_location"]
        place = [chromosome, position, marker_names(chunk, chromosome), chunk["other_allele"], chunk["effect_allele"]]
        info = [np.minimum(chunk["info"], 1)] if self.source.has_info else []
        test, extra = repeated("ADD", len(position)), repeated("NA", len(position))
        for trait in traits:
            rows, left_out = kept_rows(chunk, trait, {})
            beta, error, p = (chunk.of_trait(name, trait) for name in ("beta", "standard_error", "neg_log_10_p_trait"))
            with np.errstate(divide="ignore", invalid="ignore"):
                chi2 = (beta / error) ** 2
            columns = [*place, chunk.frequency(trait), *info, chunk.n(trait), test, beta, error, chi2, p, extra]
            yield Lines(rows, format_rows(taken(columns, rows)).translate(SPACED), left_out)
