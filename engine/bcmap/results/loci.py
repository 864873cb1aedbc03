"""The loci of a scan: `loci.tsv`, and `loci.json`, which has all that the report needs of the genotypes and genes."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bcmap.results.folder import OutputFolder
from bcmap.results.text import format_rows
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.manifest import check_format
from bcmap_storage.zarr_io.arrays import read_json_if_there

FORMAT_VERSION = 1
TABLE, DOCUMENT = "loci.tsv", "loci.json"
_GENE_COLUMNS = {"nearest_genes": "gene_distance", "nearest_coding_genes": "coding_gene_distance"}


@dataclass(frozen=True)
class Gene:
    """`strand` is +, - or empty. `type` is the annotation's, such as protein_coding, or empty."""

    name: str
    start: int
    end: int
    strand: str
    type: str


@dataclass(frozen=True, eq=False)
class Window:
    """What a regional plot shows, from `start` to `end` on the lead's chromosome.

    Attributes
    ----------
    rows
        The tested variants there, or the strongest of very many, as ascending rows of `results.zarr`.
    r2
        Of each with the lead. NaN where it is unknown.
    genes
        Those that overlap the window, by their start.
    """

    start: int
    end: int
    rows: np.ndarray
    r2: np.ndarray
    genes: tuple[Gene, ...]


@dataclass(frozen=True)
class Locus:
    """A lead variant, which is `row` of `results.zarr`, and the variants clumped with it.

    Attributes
    ----------
    trait
        Under --each, whose locus it is. Otherwise None, and the p-values are the omnibus test's or the only trait's.
    start, end, n_variants, n_significant
        The span and number of its variants, with the lead, and how many of them could have led a locus.
    nearest_genes, gene_distance
        The genes that the lead lies in, at distance 0, or else the nearest. Empty and None without any.
    window
        Only the strongest loci have one.
    nearest_coding_genes, coding_gene_distance
        The same among the genes that code for a protein.
    """

    trait: str | None
    row: int
    chromosome: str
    position: int
    variant_id: str
    effect_allele: str
    other_allele: str
    neg_log_10_p: float
    start: int
    end: int
    n_variants: int
    n_significant: int
    nearest_genes: tuple[str, ...] = ()
    gene_distance: int | None = None
    window: Window | None = None
    nearest_coding_genes: tuple[str, ...] = ()
    coding_gene_distance: int | None = None


@dataclass(frozen=True)
class Loci:
    """`loci` has the strongest first, over all traits.

    Attributes
    ----------
    p, p2, r2, distance
        A lead has a p-value of at most `p`. It takes the variants with at most `p2` that are within `distance` bases
        and have at least `r2` with it.
    method
        How the loci were formed, as a sentence or two for a caption.
    has_genes
        Whether an annotation was given.
    warnings
        Such as that some genotypes were gone, so that their loci are by distance alone.
    file
        The table's name in the output folder.
    absorbs
        Whether a lead that stronger ones explain has joined their locus.
    """

    loci: tuple[Locus, ...]
    p: float
    p2: float
    r2: float
    distance: int
    method: str = ""
    has_genes: bool = False
    warnings: tuple[str, ...] = ()
    file: str = TABLE
    absorbs: bool = False


def read_loci(root: Location) -> Loci | None:
    """Those of the scan in the output folder `root`. None if it has not been clumped."""
    record = OutputFolder(root).record()
    names = record.get("loci", {}).get("tables", {})
    if DOCUMENT not in names or (document := read_json_if_there(root / names[DOCUMENT])) is None:
        return None
    check_format(root / names[DOCUMENT], document, FORMAT_VERSION)
    if document["scan"] != record.get("scan", {}).get("fingerprint"):
        return None
    found = document["loci"]
    return Loci(**found | {"loci": tuple(map(_locus, found["loci"])), "warnings": tuple(found["warnings"])})


def _locus(saved: dict[str, Any]) -> Locus:
    if window := saved["window"]:
        rows, r2 = np.cumsum(window["rows"], dtype=np.int64), np.array(window["r2"], float)
        window = Window(window["start"], window["end"], rows, r2, tuple(Gene(**one) for one in window["genes"]))
    saved |= {name: tuple(saved[name]) for name in _GENE_COLUMNS}
    return Locus(**saved | {"window": window})


def _saved(locus: Locus) -> dict[str, Any]:
    """A window's rows are kept as steps, which are short."""
    if (window := locus.window) is None:
        return vars(locus)
    r2 = np.where(np.isnan(window.r2), np.array(None), window.r2.round(4)).tolist()
    lists = {"rows": np.diff(window.rows, prepend=0).tolist(), "r2": r2, "genes": list(map(vars, window.genes))}
    return vars(locus) | {"window": vars(window) | lists}


def write_loci(root: Location, loci: Loci, *, each: bool) -> None:
    folder = OutputFolder(root)
    names = folder.claim_for_loci([TABLE, DOCUMENT])
    confirm(root)
    (root / names[TABLE]).write(_table(loci.loci, each))
    saved = vars(replace(loci, file=names[TABLE])) | {"loci": list(map(_saved, loci.loci))}
    document = {"format_version": FORMAT_VERSION, "scan": folder.record().get("scan", {}).get("fingerprint")}
    (root / names[DOCUMENT]).write(json.dumps(document | {"loci": saved}, separators=(",", ":")).encode())


def _table(loci: tuple[Locus, ...], each: bool) -> bytes:
    def column(name: str, dtype: type = object) -> np.ndarray:
        return np.array([getattr(locus, name) for locus in loci], dtype)

    columns = {"locus": np.arange(1, len(loci) + 1)} | ({"trait": column("trait")} if each else {})
    columns |= {"chromosome": column("chromosome"), "base_pair_location": column("position", int)}
    columns |= {name: column(name) for name in ("effect_allele", "other_allele", "variant_id")}
    columns |= {"neg_log_10_p": column("neg_log_10_p", float)}
    columns |= {name: column(name, int) for name in ("start", "end", "n_variants", "n_significant")}
    for genes, distance in _GENE_COLUMNS.items():
        columns[genes] = np.array([",".join(getattr(locus, genes)) for locus in loci], object)
        columns[distance] = np.array(["" if one is None else str(one) for one in column(distance)], object)
    return "\t".join(columns).encode() + b"\n" + (format_rows(list(columns.values())) if loci else b"")
