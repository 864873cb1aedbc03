"""The model in the parameters, and with the missing data, that make Monte Carlo EM fast.

The parameters are θ = (γ, h), with h = σ² / (σ² + π²/3) and γ = β / k, where k² = σ² + π²/3. Unlike β, γ hardly moves
with σ. With K = BB' and z standard normal, the log odds are k x, where x = Xγ + √h Bz.

Were person i's log-likelihood the parabola ν x - τ x²/2, and B rotated so that B' diag(τ) B = diag(λ), z would have the
posterior N(√h s² c, s²), with s² = 1 / (1 + hλ) and c = B'(ν - τXγ). The missing data is ε in z = √h s² c + sε. Any
parabolas give the same likelihood; good ones leave ε nearly standard normal whatever θ is, so that little information
is missing and importance weights stay even.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap.kinship.eigen import BlockEigen, blocks_of

LOGISTIC_VARIANCE = np.pi**2 / 3
MAX_SHARE = 0.97  # σ = 10.3, where the logistic curve is all but a threshold.
_PEOPLE_IN_A_GROUP = 256


def latent_scale(share: float) -> float:
    """k."""
    return float(np.sqrt(LOGISTIC_VARIANCE / (1 - share)))


def genetic_variance(share: float) -> float:
    """σ²."""
    return float(LOGISTIC_VARIANCE * share / (1 - share))


@dataclass(frozen=True)
class Group:
    """Families of one size. Arrays are (families, size, ...); `root` is B."""

    members: np.ndarray
    values: np.ndarray
    design: np.ndarray
    root: np.ndarray


def family_groups(
    values: np.ndarray, design: np.ndarray, kinship: sparse.csr_array, labels: np.ndarray
) -> tuple[list[Group], float]:
    """The groups, and K's lowest eigenvalue before negative ones became 0."""
    eigen = BlockEigen.of(blocks_of(kinship, labels))
    groups = [
        Group(
            members,
            values[members].astype(float),
            design[members],
            vectors * np.sqrt(eigen.values[members])[:, None],
        )
        for members, vectors in _in_parts(eigen)
    ]
    return groups, eigen.smallest


def _in_parts(eigen: BlockEigen) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for members, vectors in eigen.vectors.stacks():
        count = max(1, _PEOPLE_IN_A_GROUP // members.shape[1])
        for start in range(0, len(members), count):
            yield members[start : start + count], vectors[start : start + count]


@dataclass(frozen=True)
class Parabolas:
    """ν and τ for each person."""

    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class Placement:
    """At one θ, z = `mean` + `spread` ε, and the log odds are `offset` + B(`gain` ε). Arrays are (families, size, ...).

    The Jacobians are those of `mean` and `offset` with respect to γ.
    """

    mean: np.ndarray
    spread: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    mean_jacobian: np.ndarray
    offset_jacobian: np.ndarray


class Frame:
    """What ties ε to the log odds in one group."""

    def __init__(self, group: Group, parabolas: Parabolas) -> None:
        self.group = group
        self.slope, self.curvature = parabolas.slope[group.members], parabolas.curvature[group.members]
        weighted = group.root * np.sqrt(self.curvature)[..., None]
        self._eigenvalues, rotation = np.linalg.eigh(weighted.mT @ weighted)
        self.root = group.root @ rotation
        self._pull = np.vecmat(self.slope, self.root)
        self._pull_jacobian = -self.root.mT @ (self.curvature[..., None] * group.design)

    def place(self, theta: np.ndarray) -> Placement:
        coefficients, loading, scale = theta[:-1], np.sqrt(theta[-1]), latent_scale(theta[-1])
        variance = 1 / (1 + theta[-1] * self._eigenvalues)
        mean = loading * variance * (self._pull + self._pull_jacobian @ coefficients)
        mean_jacobian = loading * variance[..., None] * self._pull_jacobian
        return Placement(
            mean=mean,
            spread=np.sqrt(variance),
            gain=scale * loading * np.sqrt(variance),
            offset=scale * (self.group.design @ coefficients + loading * np.matvec(self.root, mean)),
            mean_jacobian=mean_jacobian,
            offset_jacobian=scale * (self.group.design + loading * self.root @ mean_jacobian),
        )
