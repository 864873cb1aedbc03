"""All that the scan needs from a null model."""

from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import Any, get_type_hints

import numpy as np
from scipy import sparse

from bcmap.kinship.spectrum import Blocks
from bcmap.tails.jumps import Jumps
from bcmap_storage.arrays import load_arrays, save_arrays
from bcmap_storage.location import Location
from bcmap_storage.sources.base import Samples


@dataclass(frozen=True)
class Whitening:
    """JASPER's whitened genotypes: z = Φ^(-1/2) g - `basis` (`loadings`' g), for centred g.

    Φ is the genotype covariance and `root` is its symmetric inverse root. The second term takes covariates
    out of g and centres z, neither of which changes a score. `basis` is in the order of `root`.
    """

    root: Blocks
    basis: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True)
class Weights:
    """The score weights for one chromosome, or for all those that are not left out of the polygenic covariance.

    Attributes
    ----------
    joint : (samples, traits)
        H' of equation 3.11.
    covariance : (traits, traits)
        HΦH', where Φ is the genotype covariance (K in equation 3.12).
    own, own_variance : (samples, traits), (traits,)
        The same two for each trait fitted alone.
    kernels : (3, traits, traits)
        A of equations 4.18 and 4.26, and their average.
    summaries : (4, 8)
        Permutation summaries of the whitened phenotype kernel for single variants, then for each of `kernels`.
    """

    joint: np.ndarray
    covariance: np.ndarray
    own: np.ndarray
    own_variance: np.ndarray
    kernels: np.ndarray
    summaries: np.ndarray


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix in a form that can be saved."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    n_columns: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseRows":
        return cls(matrix.data, matrix.indices, matrix.indptr, int(matrix.shape[1]))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.data, self.indices, self.indptr), (len(self.indptr) - 1, self.n_columns))


@dataclass(frozen=True)
class Outcomes:
    """What the effect sizes of binary traits need.

    `case_share` has a value for each of them. `status` and `risk`, as fitted, have the shape (binary traits, samples),
    or no rows in a model from before they were saved.
    """

    case_share: np.ndarray
    status: np.ndarray
    risk: np.ndarray


@dataclass(frozen=True)
class NullLaw:
    """The scores' null distribution beyond their covariance.

    Attributes
    ----------
    uneven, spreads : (uneven traits,), (uneven traits, samples)
        The traits whose weights vary more for some people than for others, and each person's share in the score's
        variance as the covariates predict it. Shares add up to 1.
    clusters, rates
        See `bcmap.tails.descent`.
    jumps
        For the joint test, and then for each trait's own.
    wobble
        For each of those tests: the squared coefficient of variation of a score's variance along the genome, as
        relatives share more here and less there.
    """

    uneven: np.ndarray
    spreads: np.ndarray
    clusters: SparseRows
    rates: np.ndarray
    jumps: tuple[Jumps, ...]
    wobble: np.ndarray


@dataclass(frozen=True)
class ScoreModel:
    """
    Attributes
    ----------
    observed : (samples, traits)
        Who counts for each trait. Weights are 0 elsewhere.
    weights, left_out, left_out_system
        The contig named `left_out[i]` uses `weights[left_out_system[i]]`, and every other one `weights[0]`.
    covariate_basis : (samples, covariates)
        Orthonormal and centred.
    residual_df
        What the residual sum of squares of a genotype on the covariates is divided by to give its variance.
    relatives
        The entries of Φ for close relatives and on the diagonal.
    published
        Whether this is the dissertation's model, whose statistics the asymptotic and JASPER columns then keep.
    """

    samples: Samples
    traits: np.ndarray
    binary: np.ndarray
    observed: np.ndarray
    weights: tuple[Weights, ...]
    left_out: np.ndarray
    left_out_system: np.ndarray
    covariate_basis: np.ndarray
    residual_df: float
    whitening: Whitening
    relatives: SparseRows
    outcomes: Outcomes
    law: NullLaw
    published: bool

    def save(self, location: Location) -> None:
        arrays: dict[str, np.ndarray] = {}
        scalars: dict[str, float] = {}
        _flatten(self, "model", arrays, scalars)
        save_arrays(location, arrays, scalars)

    @classmethod
    def load(cls, location: Location) -> "ScoreModel":
        """One that this release saved. `bcmap.association.upgrade` loads any."""
        arrays, scalars = load_arrays(location)
        return rebuild(cls, "model", arrays | scalars)


def _flatten(value: Any, name: str, arrays: dict[str, np.ndarray], scalars: dict[str, float]) -> None:
    if is_dataclass(value):
        for field in fields(value):
            _flatten(getattr(value, field.name), f"{name}.{field.name}", arrays, scalars)
    elif isinstance(value, tuple):
        scalars[name] = len(value)
        for index, item in enumerate(value):
            _flatten(item, f"{name}.{index}", arrays, scalars)
    else:
        (arrays if isinstance(value, np.ndarray) else scalars)[name] = value


def rebuild(kind: Any, name: str, stored: dict[str, Any]) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{key: rebuild(part, f"{name}.{key}", stored) for key, part in get_type_hints(kind).items()})
    if getattr(kind, "__origin__", None) is tuple:
        return tuple(rebuild(kind.__args__[0], f"{name}.{index}", stored) for index in range(stored[name]))
    return stored[name]
