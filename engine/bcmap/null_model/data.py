"""The data of a null model in standard units, and a set of parameters for them (equations 3.1 to 3.4)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.eigen import Eigendecomposition
from bcmap.null_model.design import TraitDesign, trait_designs
from bcmap.null_model.solver import Components, Solver
from bcmap.runtime.logs import captured
from bcmap.traits import TraitFamily
from bcmap.traits.base import Outcome

_LARGEST = 5  # A standardised residual, in units of that of a case with the usual risk.
_ROUNDING = 1e-14  # A covariate that varies by less than this share of its value is constant.


def standardised_covariates(cohort: Cohort) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """After an intercept, with their centres and standard deviations. Constant ones become 0."""
    covariates = np.column_stack([np.ones(len(cohort.samples)), cohort.covariates])
    constant = np.ptp(covariates, axis=0) <= _ROUNDING * np.abs(covariates[0])
    centre = np.where(constant, covariates[0], covariates.mean(axis=0))
    centre[0] = 0
    sd = np.where(constant, 1, covariates.std(axis=0))
    covariates -= centre
    covariates /= sd
    covariates[:, 1:][:, constant[1:]] = 0
    return covariates, centre, sd


def check_designs(cohort: Cohort) -> None:
    """Refuse early what the fit would refuse, and leave the warnings to it."""
    with captured():
        trait_designs(cohort, standardised_covariates(cohort)[0], ["intercept", *cohort.covariate_names])


@dataclass(frozen=True)
class NullData:
    """The data of the fit. Covariates and quantitative traits are standardised, so their units play no part.

    `covariates` starts with the intercept; the original columns are `covariates * spread + centre`, and likewise the
    traits, which are 0 where they are not used.
    """

    families: list[TraitFamily]
    traits: np.ndarray
    trait_centre: np.ndarray
    trait_sd: np.ndarray
    covariate_names: list[str]
    covariates: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    designs: list[TraitDesign]
    eigen: Eigendecomposition
    trait_names: list[str]

    @classmethod
    def of(cls, cohort: Cohort, eigen: Eigendecomposition) -> "NullData":
        covariates, centre, sd = standardised_covariates(cohort)
        names = ["intercept", *cohort.covariate_names]
        designs = trait_designs(cohort, covariates, names)
        trait_centre = np.where(cohort.fixed_variance, 0, np.nanmean(cohort.traits, axis=0))
        trait_sd = np.where(cohort.fixed_variance, 1, np.nanstd(cohort.traits, axis=0))
        traits = np.nan_to_num((cohort.traits - trait_centre) / trait_sd)
        families, trait_names = list(cohort.families), cohort.trait_names
        for a, response in cohort.responses.items():
            families[a], traits[:, a] = families[a].prepared(
                response, designs[a].members, designs[a].matrix(covariates)
            )
        return cls(families, traits, trait_centre, trait_sd, names, covariates, centre, sd, designs, eigen, trait_names)

    @property
    def fixed_variance(self) -> np.ndarray:
        return np.array([family.fixed_variance for family in self.families])

    @cached_property
    def observed(self) -> np.ndarray:
        return np.column_stack([design.members for design in self.designs])

    def outcomes(self, coefficients: list[np.ndarray]) -> tuple[Outcome, ...]:
        each = zip(self.families, self.traits.T, self.predictors(coefficients).T, self.observed.T, strict=True)
        return tuple(family.outcome(values * members, at, members) for family, values, at, members in each)

    def predictors(self, coefficients: list[np.ndarray]) -> np.ndarray:
        steps = [design.transform @ values for design, values in zip(self.designs, coefficients, strict=True)]
        return (self.covariates @ np.column_stack(steps)) * self.observed

    def residuals(self, coefficients: list[np.ndarray], variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Γ^(-1/2)(Y - μ) and J^(1/2), each with shape (samples, traits) and 0 where a trait is not used.

        An outcome that the covariates all but rule out has a vast residual, which would swamp the weights of relatives
        and of other traits. Its variance is raised, which leaves the product of the two as it is.
        """
        each = zip(self.families, self.traits.T, self.predictors(coefficients).T, variances, strict=True)
        residuals, roots = np.stack([family.residuals(*trait) for family, *trait in each], axis=2)
        residuals, roots = residuals * self.observed, roots * self.observed
        usual = np.sqrt(np.vecdot(roots.T, roots.T) / self.observed.sum(axis=0)) * self.fixed_variance
        excess = np.maximum(np.abs(residuals) * (usual / _LARGEST), 1)
        return residuals / excess, roots * excess

    def solver(self, components: Components, roots: np.ndarray) -> Solver:
        return Solver(self.eigen, components, self.observed, self.rotated_designs(roots))

    def rotated_designs(self, roots: np.ndarray) -> list[np.ndarray]:
        """Quantitative traits with the same people share one rotated design, which leaves out their 1/σ."""
        shared: dict[int, np.ndarray] = {}
        rotated = []
        for a, design in enumerate(self.designs):
            if self.fixed_variance[a]:
                rotated.append(self.eigen.rotate(design.matrix(self.covariates) * roots[:, a, None]))
                continue
            if id(design) not in shared:
                shared[id(design)] = self.eigen.rotate(design.matrix(self.covariates))
            rotated.append(shared[id(design)])
        return rotated


@dataclass(frozen=True)
class Parameters:
    """Parameters of a `NullData`. Coefficients refer to each trait's `TraitDesign.matrix`.

    The traits in `held` have equations with no root, and keep the coefficients of ordinary logistic regression.
    """

    components: Components
    variances: np.ndarray
    coefficients: list[np.ndarray]
    coefficient_covariances: list[np.ndarray]
    iterations: int
    converged: bool
    held: tuple[int, ...] = ()

    def score_weights(
        self, data: NullData, kinship_times: Callable[[np.ndarray], np.ndarray] | None = None, loco_groups: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """H' = J^(1/2)Σ⁻¹Γ^(-1/2)(Y - μ) of equation 3.11 in the traits' units, and the same without J^(1/2).

        Both have the shape (samples, traits, systems); see `Solver.solve` for `kinship_times`.
        """
        residuals, roots = data.residuals(self.coefficients, self.variances)
        solver = data.solver(self.components, roots)
        tolerance = 1e-10 if kinship_times is None else 1e-5
        plain = solver.solve(np.repeat(residuals[:, :, None], loco_groups, axis=2), kinship_times, tolerance)[0]
        return plain * (roots / data.trait_sd)[:, :, None], plain
