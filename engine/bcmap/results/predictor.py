"""`predictor.tsv.gz`: the markers' weights in each trait's polygenic score, as `plink2 --score` reads them."""

import numpy as np

from bcmap.results.strings import Strings
from bcmap.results.text import BGZF_END, bgzf, format_rows
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import VariantTable

_ROWS = 1 << 16


def write_predictor(folder: Location, table: VariantTable, rows: np.ndarray, weights: dict[str, np.ndarray]) -> None:
    header = "variant_id", "effect_allele", "other_allele", "chromosome", "base_pair_location"
    with (folder / "predictor.tsv.gz").writer() as file:
        file.write(bgzf("\t".join([*header, *weights]).encode() + b"\n"))
        for start in range(0, len(rows), _ROWS):
            part, variants = slice(start, start + _ROWS), table.take(rows[start : start + _ROWS])
            names = [
                Strings.of(texts)
                for texts in (variants.id, variants.effect_allele, variants.other_allele, variants.contig)
            ]
            file.write(bgzf(format_rows([*names, variants.position, *(values[part] for values in weights.values())])))
        file.write(BGZF_END)
