"""Decomposing only those families whose block of the matrix the store's last analysis did not have."""

import hashlib
import logging

import numpy as np

from bcmap.kinship.eigen import BlockEigen, Blocks
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import is_group, load_arrays, read_json, save_arrays, write_json

log = logging.getLogger("bcmap")


def decompose_families(blocks: Blocks, cache: Location) -> BlockEigen:
    """`BlockSpectrum.of(blocks)`. A family is known by a digest of its entries, wherever its members now are."""
    vectors, values = Blocks(blocks.order, blocks.starts, blocks.entries.copy()), np.empty(len(blocks.order))
    sizes = np.diff(blocks.starts)
    alone = int(np.count_nonzero(sizes == 1))  # Blocks are sorted by size.
    if alone == len(sizes):
        return BlockEigen.of(blocks)
    where, latest = cache / f"families-{fingerprint(sizes[alone:], blocks.entries[alone:])}", cache / "families.json"
    is_kept = is_group(where)
    earlier = _Earlier(where if is_kept else cache / read_json(latest)["group"] if latest.is_file() else None)
    digests, reused = [], 0
    for members, stack in vectors.stacks():
        known = np.zeros(len(stack), bool)
        if stack.shape[1] > 1:
            digests.append(_digests(stack))
            known, old_values, old_vectors = earlier.find(digests[-1], stack.shape[1])
            values[members[known]], stack[known] = old_values, old_vectors
        values[members[~known]], stack[~known] = np.linalg.eigh(stack[~known])
        reused += int(known.sum())
    del earlier
    if reused:
        message = "Reusing the decompositions of %s of %s families: their relatedness is unchanged."
        log.info(message, f"{reused:,}", f"{len(sizes) - alone:,}")
    if not is_kept:
        arrays = {"values": values[blocks.order[alone:]], "vectors": vectors.entries[alone:]}
        write_json(latest, {"group": where.name})
        save_arrays(where, {"digests": np.concatenate(digests), "sizes": sizes[alone:], **arrays}, {})
    return BlockEigen(np.maximum(values, 0), vectors, float(values.min()))


def _digests(stack: np.ndarray) -> np.ndarray:
    return np.frombuffer(b"".join(hashlib.blake2b(block.tobytes(), digest_size=8).digest() for block in stack), "<u8")


class _Earlier:
    """The decompositions in a group, if there is one."""

    def __init__(self, group: Location | None) -> None:
        nothing = {name: np.empty(0, int) for name in ("digests", "sizes", "values", "vectors")}
        self._arrays = load_arrays(group)[0] if group is not None and is_group(group) else nothing

    def find(self, digests: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of these families of `size` people are known, and their eigenvalues and eigenvectors."""
        sizes = self._arrays["sizes"]
        first, last = np.searchsorted(sizes, [size, size + 1])
        number_of = {digest: number for number, digest in enumerate(self._arrays["digests"][first:last].tolist())}
        found = np.array([number_of.get(digest, -1) for digest in digests.tolist()])
        values = self._arrays["values"][sizes[:first].sum() : sizes[:last].sum()].reshape(-1, size)
        vectors = self._arrays["vectors"][(sizes[:first] ** 2).sum() : (sizes[:last] ** 2).sum()]
        return found >= 0, values[found[found >= 0]], vectors.reshape(-1, size, size)[found[found >= 0]]
