"""The screen's first pass on bits must not lose the relatives that its full products find."""

import numpy as np
import pytest

from bcmap.kinship import screen
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.markers import Markers
from bcmap_storage.locations import locate
from tests.support.studies import SERIAL, MemorySource

N_MARKERS, N_PAIRS = 4096, 700


def admixed_pairs(rng, fst, ld, inbred):
    """Counts (markers, samples) and the shares of the second ancestry. Samples k and N_PAIRS + k are relatives."""
    ancestral = np.repeat(rng.uniform(0.1, 0.9, N_MARKERS // 8), 8)
    frequencies = rng.beta(ancestral * (1 / fst - 1), (1 - ancestral) * (1 / fst - 1), (2, N_MARKERS))
    share = np.tile(rng.choice([0, 0, 0, 0, 0.25, 0.5, 0.75, 1], N_PAIRS), 2)

    def in_runs(chance, length):
        return np.repeat(rng.random((N_MARKERS // length, 2 * N_PAIRS), np.float32) < chance, length, axis=0)

    def haplotypes():
        draws = rng.random((N_MARKERS, 2 * N_PAIRS), np.float32)
        draws = np.where(in_runs(ld, 1), np.repeat(draws[::8], 8, axis=0), draws)
        return draws < np.where(in_runs(share, 64), frequencies[1, :, None], frequencies[0, :, None])

    first, second = haplotypes(), haplotypes()
    first[:, N_PAIRS:] = np.where(in_runs(0.25, 64)[:, :N_PAIRS], first[:, :N_PAIRS], first[:, N_PAIRS:])
    return first + 1.0 * np.where(in_runs(inbred, 64), first, second), share


@pytest.mark.parametrize(
    ("fst", "ld", "inbred", "missing"), [(0.001, 0, 0, 0), (0.15, 0.6, 0, 0.03), (0.05, 0.3, 0.3, 0.2)], ids=str
)
def test_the_bits_lose_no_third_degree_pair(tmp_path, monkeypatch, fst, ld, inbred, missing):
    rng = np.random.default_rng(0)
    counts, share = admixed_pairs(rng, fst, ld, inbred)
    counts[rng.random(counts.shape) < missing * rng.random(2 * N_PAIRS)] = np.nan
    counts[np.ix_(rng.random(N_MARKERS) < missing, np.arange(2 * N_PAIRS) % 5 == 0)] = np.nan  # A batch lacks them.
    store = MemorySource.of(counts).stored(tmp_path / "store")
    grm = GrmOperator.of(store, Markers.of(store), np.arange(2 * N_PAIRS), locate(tmp_path), SERIAL)
    monkeypatch.setattr(screen, "_FALSE_CANDIDATES_PER_PERSON", 0.1)  # The limit of a study of 70,000.

    def pairs():
        return set(map(tuple, screen.screen_all(grm, share[:, None], SERIAL).pairs.tolist()))

    found, relatives = pairs(), {(N_PAIRS + k, k) for k in range(N_PAIRS)}
    monkeypatch.setattr(screen, "_MARGIN", 1000)
    unsifted = pairs()
    assert found <= unsifted
    assert len(unsifted & relatives) > 0.7 * N_PAIRS
    assert found & relatives == unsifted & relatives
