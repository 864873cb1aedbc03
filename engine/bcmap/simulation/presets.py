"""The settings of sections 3.5.2 to 3.5.4.

The paper gives C, prevalences and heritabilities, but for the rest only what the simulated data should look like. The
covariates' shares and directions and the variance of the logit were therefore fitted to its sample correlations, its
covariate shares and its 30% of Bernoulli variance.

Trait correlations are within 0.08 of those stated, except in the ascertained settings. These state up to 0.7 between a
binary and the quantitative trait, but a trait with 5% cases cannot exceed 0.47 with a normal one; they reach 0.45.
"""

from math import cos, radians, sin
from typing import NamedTuple

from bcmap.simulation.checks import check_choice
from bcmap.simulation.genome import Genome
from bcmap.simulation.pedigree import Population
from bcmap.simulation.traits import Ascertainment, Traits


class Design(NamedTuple):
    """The arguments of `simulate_study`, in its order."""

    population: Population
    genome: Genome
    traits: Traits


class _Setting(NamedTuple):
    n_binary: int
    prevalence: float
    first_correlation: float  # C between the first two traits; the other pairs have 0.5 in every setting.
    heritability: tuple[float, float, float]
    covariate_share: tuple[float, float, float]
    covariate_angles: tuple[int, int, int]  # Degrees from the first covariate toward the second.
    logit_variance: float | None = None  # None for the liability model.


_SETTINGS = {
    "logistic-1": _Setting(2, 0.4, 0.5, (0.9, 0.9, 0.5), (0.78, 0.78, 0.6), (0, 0, -69), 26),
    "logistic-2": _Setting(2, 0.25, -0.3, (0.5, 0.4, 0.5), (0.88, 0.86, 0.6), (0, 0, -36), 32),
    "logistic-one-binary-1": _Setting(1, 0.5, 0.5, (0.7, 0.4, 0.5), (0.74, 0.72, 0.64), (0, -157, 70), 25),
    "logistic-one-binary-2": _Setting(1, 0.25, 0.5, (0.4, 0.5, 0.5), (0.81, 0.62, 0.62), (0, -36, 36), 29),
    "liability-1": _Setting(2, 0.4, 0.5, (0.9, 0.9, 0.5), (0.75, 0.75, 0.88), (0, 9, -60)),
    "liability-2": _Setting(2, 0.25, 0.3, (0.14, 0.14, 0.5), (0.9, 0.9, 0.56), (0, 60, -5)),
    "liability-one-binary": _Setting(1, 0.25, 0.3, (0.14, 0.5, 0.5), (0.9, 0.45, 0.57), (0, 20, -65)),
    "ascertained-logistic": _Setting(2, 0.05, -0.3, (0.5, 0.4, 0.5), (0.92, 0.91, 0.89), (0, 0, 0), 60),
    "ascertained-liability": _Setting(2, 0.05, -0.3, (0.14, 0.14, 0.5), (0.9, 0.9, 0.9), (0, 33, -7)),
}
PRESETS = tuple(_SETTINGS)

_ASCERTAINMENT_POOL = 16_000  # About 400 cases in each population, of which 250 are kept.


def preset(name: str) -> Design:
    """One of `PRESETS`, with nothing planted: 62 pedigrees (or 1,000 ascertained people) and 100,000 variants."""
    check_choice("The preset", name, PRESETS)
    setting, ascertained = _SETTINGS[name], name.startswith("ascertained")
    first = setting.first_correlation
    traits = Traits(
        kinds=("binary",) * setting.n_binary + ("quantitative",) * (3 - setting.n_binary),
        model="logistic" if setting.logit_variance else "liability",
        prevalence=setting.prevalence,
        logit_variance=setting.logit_variance or 1.0,
        heritability=setting.heritability,
        correlation=((1, first, 0.5), (first, 1, 0.5), (0.5, 0.5, 1)),
        covariate_share=setting.covariate_share,
        covariate_weights=tuple((cos(radians(angle)), sin(radians(angle))) for angle in setting.covariate_angles),
        major_variant_share=0.02,
        ascertainment=Ascertainment() if ascertained else None,
    )
    population = Population(n_samples=_ASCERTAINMENT_POOL if ascertained else 992)
    return Design(population, Genome(n_variants=100_000, frequencies=(0.2, 0.8)), traits)
