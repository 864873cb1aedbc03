"""Recognising the format of a kinship file."""

import logging
from collections.abc import Callable

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship import gcta, king, matrix_market, pairs, pedigree, square
from bcmap_storage.kinship.request import Request, Require, Scale
from bcmap_storage.locations import Location, PathLike, input_file, locate
from bcmap_storage.sources.base import Samples

log = logging.getLogger("bcmap.storage")

Reader = Callable[[Location, Request], np.ndarray | sparse.csr_array]

_READERS: dict[str, Reader] = {
    ".grm.bin": gcta.read_dense,
    ".grm.sp": gcta.read_sparse,
    ".kin0": king.read_king,
    ".kin": king.read_king,
    ".mtx": matrix_market.read_matrix_market,
    ".fam": pedigree.read_pedigree,
}


def read_kinship(
    path: PathLike,
    genotyped: Samples,
    analysed: np.ndarray | None = None,
    *,
    scale: Scale = "auto",
    encoding: str | None = None,
    require: Require = lambda size, purpose, alternative: None,
) -> np.ndarray | sparse.csr_array:
    """The relationships of the samples `genotyped[analysed]`, in that order, with a diagonal near 1.

    The result is symmetric and float64: an array if the file gives every entry, and otherwise sparse with its whole
    diagonal. It may have negative eigenvalues. `require(bytes, purpose, alternative)` is called before much memory is
    taken, and may raise.
    """
    location = _matrix_file(locate(path))
    request = Request(genotyped, np.arange(len(genotyped)) if analysed is None else analysed, scale, encoding, require)
    matrix = _reader(location, request)(location, request)
    n_pairs = ((np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz) - request.n) // 2
    if n_pairs:
        log.info("%s: %s pairs of the %s analysed samples are not 0.", location, f"{n_pairs:,}", f"{request.n:,}")
    else:
        log.warning("%s: relates no two analysed samples, so all count as unrelated.", location)
    return matrix


def _matrix_file(location: Location) -> Location:
    """The file itself, or the GCTA matrix that a prefix or a companion file stands for."""
    name = location.name
    companion = next((suffix for suffix in (".grm.id", ".grm.N.bin") if name.endswith(suffix)), "")
    if not name or (location.is_file() and not companion):
        return input_file(location)
    stem = name.removesuffix(companion or ".grm")
    found = [file for suffix in (".grm.bin", ".grm.sp") if (file := location.sibling(stem + suffix)).is_file()]
    found = found or [file for end in (".grm.gz", ".grm") if (file := location.sibling(stem + end)).is_file()][:1]
    if len(found) > 1:
        raise InputError(f"{location}: could mean {found[0]} or {found[1]}. Name one of them.")
    if companion and not found:
        raise InputError(f"{location}: found neither {stem}.grm.bin nor {stem}.grm.sp beside it.")
    return input_file(found[0] if found else location)


def _reader(location: Location, request: Request) -> Reader:
    encoding = request.encoding
    for suffix, reader in _READERS.items():
        if location.name.lower().removesuffix(".gz").endswith(suffix):
            return reader
    if matrix_market.banner(location, encoding) is not None:
        return matrix_market.read_matrix_market
    if king.has_king_header(location, encoding):
        return king.read_king
    if gcta.is_listed_triangle(location, encoding):
        return gcta.read_listed_triangle
    return square.read_square if square.is_square(location, request) else pairs.read_pairs
