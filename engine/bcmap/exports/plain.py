"""Each trait with plain P, Z and N, under the column names that METAL and LDSC take by default."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri_exp

from bcmap.exports.chromosomes import chromosome_labels
from bcmap.exports.source import Chunk, Source
from bcmap.exports.tables import Format, Lines, file_stems, kept_rows, marker_names, taken
from bcmap.results.strings import Strings
from bcmap.results.text import format_rows

_UNSPACED = bytes.maketrans(b" ", b"_")  # Both programs split at spaces too.


class _Plain(Format):
    """P is never below 10^-`deepest`, since both programs drop a variant whose P they read as 0. Z has no limit."""

    suffix: str
    headings: str
    deepest: int

    def __init__(self, source: Source, traits: Sequence[int]) -> None:
        super().__init__(source)
        stems, self.labels = file_stems(source.traits), chromosome_labels(source.genome, source.autosomes)
        self.names = {trait: f"{stems[trait]}{self.suffix}" for trait in traits}
        self.header = "\t".join(self.headings.split() + ["INFO"] * source.has_info).encode() + b"\n"

    def lines(self, chunk: Chunk, traits: Sequence[int]) -> Iterator[Lines]:
        chromosome = self.chromosomes(chunk)
        shared = [marker_names(chunk, chromosome), chunk["effect_allele"], chunk["other_allele"]]
        last = [chromosome, chunk["base_pair_location"], *([np.fmin(chunk["info"], 1)] if self.source.has_info else [])]
        for trait in traits:
            rows, left_out = kept_rows(chunk, trait, {})
            beta, depth = chunk.of_trait("beta", trait), np.nan_to_num(chunk.of_trait("neg_log_10_p_trait", trait))
            z = np.copysign(ndtri_exp(-math.log(10) * depth - math.log(2)), beta)
            n = np.maximum(np.rint(chunk.n(trait) * self.source.effective_share(trait)), 1).astype(np.int64)
            own = [
                z,
                _p_values(np.minimum(depth, self.deepest)),
                n,
                chunk.frequency(trait),
                *self._effects(chunk, trait),
            ]
            yield Lines(rows, format_rows(taken([*shared, *own, *last], rows)).translate(_UNSPACED), left_out)

    def _effects(self, chunk: Chunk, trait: int) -> list[np.ndarray]:
        return []


class Metal(_Plain):
    """It reads P as a long double."""

    suffix, deepest = ".metal.gz", 4900
    headings = "MARKER ALLELE1 ALLELE2 Z PVALUE N FREQ EFFECT STDERR CHROMOSOME POSITION"

    def _effects(self, chunk: Chunk, trait: int) -> list[np.ndarray]:
        return [chunk.of_trait(name, trait) for name in ("beta", "standard_error")]


class Ldsc(_Plain):
    """For munge_sumstats.py, which refuses a second signed column, or for ldsc.py itself."""

    suffix, deepest = ".sumstats.gz", 300
    headings = "SNP A1 A2 Z P N FRQ CHR BP"


def _p_values(depth: np.ndarray) -> np.ndarray | Strings:
    """As text where they are too small for `format_rows`."""
    if not len(tiny := np.flatnonzero(depth > 280)):
        return 10.0**-depth
    plain, exponents = Strings.lines(format_rows([10.0**-depth])), np.ceil(depth[tiny])
    written = Strings.of([f"{10 ** (e - d):.5f}e-{e:.0f}" for e, d in zip(exponents, depth[tiny], strict=True)])
    index = np.arange(len(depth))
    index[tiny] = len(depth) + np.arange(len(tiny))
    return Strings.concatenate([Strings(plain.data, plain.starts, plain.lengths - 1), written]).take(index)
