"""Which covariates and which people each trait can use."""

import logging
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.errors import AnalysisError
from bcmap.traits import TraitFamily

log = logging.getLogger("bcmap")

_COLLINEAR = 1e-6  # A column is redundant when less than this share of its length is new.
_CONSTANT = 1e-10  # In standard deviations.
_SPARE_SAMPLES = 5
_MAX_PATTERNS = 8


@dataclass(frozen=True)
class TraitDesign:
    """A trait's people (`members`) and covariates (`columns`), and the map to a basis that is orthogonal on them."""

    members: np.ndarray
    columns: np.ndarray
    transform: np.ndarray

    def matrix(self, covariates: np.ndarray) -> np.ndarray:
        """The basis, each column with mean square 1 over the members, and 0 for other people."""
        basis = covariates @ self.transform
        basis[~self.members] = 0
        return basis


def independent_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that add to those before them, and T such that `matrix @ T` is an orthonormal basis of them."""
    factors = [np.linalg.qr(matrix[start : start + 16384], mode="r") for start in range(0, len(matrix), 16384)]
    triangle = np.asarray(np.linalg.qr(np.concatenate(factors), mode="r"))
    kept, basis = [], np.empty((len(triangle), 0))
    for index, column in enumerate(triangle.T):
        new = column - basis @ (basis.T @ column)
        new -= basis @ (basis.T @ new)
        if np.linalg.norm(new) > _COLLINEAR * np.linalg.norm(column):
            kept.append(index)
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
    transform = np.zeros((matrix.shape[1], len(kept)))
    transform[kept] = np.linalg.inv(basis.T @ triangle[:, kept])
    return np.array(kept), transform


def design_on(covariates: np.ndarray, members: np.ndarray) -> TraitDesign:
    """`covariates` are standardised over everyone. They are centred again, as the members may lie far from the rest."""
    if members.all():
        columns, transform = independent_columns(covariates)
    else:
        own = covariates[members]
        centre = own[:, 1:].mean(axis=0)
        own[:, 1:] -= centre
        own[:, 1:] *= np.ptp(own[:, 1:], axis=0) > _CONSTANT
        columns, transform = independent_columns(own)
        transform[0] -= centre @ transform[1:]
    return TraitDesign(members, columns, transform * np.sqrt(members.sum()))


def trait_designs(cohort: Cohort, covariates: np.ndarray, names: list[str]) -> list[TraitDesign]:
    """`covariates` starts with the intercept. Redundant columns and separated people are left out, and named."""
    common = design_on(covariates, np.ones(len(covariates), bool))
    if dropped := [name for index, name in enumerate(names) if index not in common.columns]:
        log.warning("Dropped covariates that are constant or follow from the others: %s.", ", ".join(dropped))
    designs = []
    for a, (trait, family) in enumerate(zip(cohort.trait_names, cohort.families, strict=True)):
        members, values = ~np.isnan(cohort.traits[:, a]), cohort.responses.get(a, cohort.traits[:, a])
        design = common if members.all() else design_on(covariates, members)
        if members.sum() < len(design.columns) + _SPARE_SAMPLES:
            raise AnalysisError(
                f"Trait {trait!r} has {members.sum()} people, too few for its {len(design.columns)} coefficients."
            )
        if dropped := [names[index] for index in common.columns if index not in design.columns]:
            log.warning("Among the people with trait %r these covariates are redundant: %s.", trait, ", ".join(dropped))
        designs.append(_without_separation(trait, family, values, covariates, names, design))
    if len(covariates) < len(common.columns) + len(designs):
        raise AnalysisError(
            f"{len(covariates)} people are too few for {len(designs)} traits with {len(common.columns)} coefficients "
            "each. Use fewer traits or covariates."
        )
    _refuse_dependent_traits(cohort, covariates)
    return designs


def _without_separation(
    trait: str, family: TraitFamily, values: np.ndarray, covariates: np.ndarray, names: list[str], design: TraitDesign
) -> TraitDesign:
    """People whom the covariates classify perfectly say nothing about a variant, and they leave the trait.

    That is the limit which the maximum-likelihood fit approaches as the coefficients run to infinity.
    """
    while True:
        separated, step = family.separated(values[design.members], design.matrix(covariates)[design.members])
        if not separated.any():
            return design
        members = design.members.copy()
        members[design.members] = ~separated
        causes = _separating_covariates(covariates, names, design.transform @ step, design.members & ~members)
        if members.sum() < len(design.columns) + _SPARE_SAMPLES or not np.ptp(values[members], axis=0).any():
            raise AnalysisError(
                f"The covariates ({causes}) separate the cases of {trait!r} from its controls completely, which "
                "leaves nothing to test. Remove them."
            )
        log.warning(
            "Separation by %s: %r is predicted perfectly for %d of its people, who are left out of that trait.",
            causes,
            trait,
            separated.sum(),
        )
        design = design_on(covariates, members)


def _separating_covariates(covariates: np.ndarray, names: list[str], step: np.ndarray, separated: np.ndarray) -> str:
    """Those whose coefficients run away. A level's does so without holding any such person if the reference does."""
    causes = []
    for index in 1 + np.flatnonzero(np.abs(step[1:]) > 0.05 * np.abs(step[1:]).max()):
        category, is_level, _ = names[index].partition("=")
        absent = is_level and covariates[separated, index].max() < 0
        causes.append(f"the reference level of {category}" if absent else names[index])
    return ", ".join(dict.fromkeys(causes))


def _trait_groups(traits: np.ndarray) -> list[tuple[int, ...]]:
    """All the traits and, where some are missing, each one, each near-equal pair and the commonest sets people have."""
    observed, everything = ~np.isnan(traits), range(traits.shape[1])
    groups: list[tuple[int, ...]] = [tuple(everything)]
    if not observed.all():
        groups += [*combinations(everything, 1)]
        groups += [pair for pair in combinations(everything, 2) if _nearly_equal(traits[:, pair])]
        patterns, counts = np.unique(observed[:: 1 + len(observed) // 10_000], axis=0, return_counts=True)
        patterns = patterns[np.argsort(-counts, kind="stable")]
        groups += [tuple(np.flatnonzero(row).tolist()) for row in patterns[patterns.sum(axis=1) > 1][:_MAX_PATTERNS]]
    return list(dict.fromkeys(groups))


def _refuse_dependent_traits(cohort: Cohort, covariates: np.ndarray) -> None:
    """Each group of traits is judged on the people who have all of it.

    Nested definitions of a disease agree there, and differ in who has them. So binary traits are judged on everyone.
    """
    observed, is_binary = ~np.isnan(cohort.traits), np.array([family.name == "binary" for family in cohort.families])
    if is_binary.sum() > 1 and not observed[:, is_binary].all():
        values = cohort.traits[:, is_binary]
        _refuse_if_dependent(
            cohort, np.flatnonzero(is_binary), covariates, np.nan_to_num(values - np.nanmean(values, axis=0))
        )
    for group in _trait_groups(cohort.traits):
        members = observed[:, group].all(axis=1)
        values = cohort.traits[np.ix_(members, group)]
        if members.sum() < observed[:, group].sum(axis=0).max():
            # A few shared people, or shared people who are nearly all controls, can agree by chance.
            if members.sum() < covariates.shape[1] + len(group) + _SPARE_SAMPLES:
                continue
            varied = (values != np.median(values, axis=0)).sum(axis=0) >= _SPARE_SAMPLES
            group, values = tuple(np.array(group)[varied].tolist()), values[:, varied]
        beyond = [cohort.traits[observed[:, a] & ~members, a] for a in group if is_binary[a]]
        sizes = [len(one) for one in beyond]
        is_nested = sum(sizes) >= _SPARE_SAMPLES and (0 in sizes or not any(map(np.ptp, beyond)))
        _refuse_if_dependent(cohort, np.array(group), covariates[members], values, is_binary & is_nested)


def _refuse_if_dependent(
    cohort: Cohort, group: np.ndarray, covariates: np.ndarray, values: np.ndarray, spared: np.ndarray | None = None
) -> None:
    """Traits that are `spared` may follow from one another."""
    matrix = np.column_stack([covariates, (values - values.mean(axis=0)) / values.std(axis=0)])
    kept, transform = independent_columns(matrix)
    for column in sorted(set(range(covariates.shape[1], matrix.shape[1])) - set(kept)):
        shares, trait = transform @ ((matrix @ transform).T @ matrix[:, column]), group[column - covariates.shape[1]]
        others = group[np.abs(shares[-len(group) :]) > 1e-4]
        if spared is None or not (len(others) and spared[[trait, *others]].all()):
            names = ", ".join(repr(cohort.trait_names[a]) for a in others) or "the covariates"
            raise AnalysisError(
                f"Trait {cohort.trait_names[trait]!r} duplicates or follows exactly from {names} among the "
                f"{len(values):,} people who have them. Leave one of them out, or test each alone with --each."
            )


def _nearly_equal(pair: np.ndarray) -> bool:
    both = pair[~np.isnan(pair).any(axis=1)]
    return len(both) > 2 and bool(np.ptp(both, axis=0).all() and abs(np.corrcoef(both.T)[0, 1]) > 0.9999)
