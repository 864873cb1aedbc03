"""The null scenarios of `validate_level.py`, each with the bounds that it must meet."""

from dataclasses import dataclass, field, replace
from typing import Any

from coalescent import Coalescent, Merged
from messy_studies import Admixture, Batches, Dosages, Inversion, OnX, Twist, UnequalSpread

from bcmap.simulation import Genome, Population, Traits, preset

Bounds = dict[float, tuple[float, float]]  # Nominal level: the range allowed for observed over nominal.

COMMON: Bounds = {1e-3: (0.7, 1.3), 1e-4: (0.7, 1.3), 1e-5: (0.6, 1.3)}
RARE: Bounds = {1e-2: (0.6, 1.3), 1e-3: (0.6, 1.3), 1e-4: (0.5, 1.5), 1e-5: (0.3, 2)}
MESSY: Bounds = {1e-2: (0.6, 1.3), 1e-3: (0.6, 1.3), 1e-4: (0.5, 1.5)}
SETS: Bounds = {1e-2: (0.5, 1.3), 1e-3: (0.5, 1.5), 1e-4: (0.5, 1.5)}
MEAN = 0.97, 1.03  # Of χ² over its degrees of freedom.


@dataclass(frozen=True)
class Scenario:
    """The model is fitted on `genome`. The tested variants, `null`, are others of the same people.

    Each of `studies` draws new people and genotypes, and each of its `replicates` new phenotypes.
    """

    title: str
    population: Population
    genome: Genome
    traits: Traits
    null: Genome
    bounds: Bounds
    studies: int = 1
    replicates: int = 10
    options: dict[str, Any] = field(default_factory=dict)
    of_sets: bool = False
    twist: Twist = field(default_factory=Twist)


def _paper(title: str, name: str, **changes: Any) -> Scenario:
    population, genome, traits = preset(name)
    studies = 5 if traits.ascertainment else 1
    null = replace(genome, n_variants=2_000_000 if traits.ascertainment else 1_000_000)
    return Scenario(
        title, population, genome, replace(traits, **changes), null, COMMON, studies, 1 if studies > 1 else 10
    )


def _noisy(title: str, population: Population, markers: int) -> Scenario:
    return Scenario(title, population, Genome(n_variants=markers), Traits(), Genome(n_variants=1_000_000), COMMON)


def _rare(title: str, population: Population, prevalence: float, null: Genome, spare: int, **options: Any) -> Scenario:
    replicates = spare + 10_000_000 // null.n_variants  # The spare ones make up for variants below the count floor.
    return Scenario(
        title, population, Genome(n_variants=20_000), Traits(prevalence=prevalence), null, RARE, 1, replicates, options
    )


def _sets(title: str, population: Population, traits: Traits, null: Genome) -> Scenario:
    return Scenario(title, population, Genome(n_variants=10_000), traits, null, SETS, 1, 50, of_sets=True)


def _on_x(title: str, population: Population, traits: Traits, null: Genome, bounds: Bounds) -> Scenario:
    return Scenario(title, population, Genome(n_variants=20_000), traits, null, bounds, 1, 11, twist=OnX())


def _messy(title: str, twist: Twist, **changes: Any) -> Scenario:
    null = Genome(n_variants=240_000, frequencies=(0.005, 0.5), log_uniform=True)
    plain = Scenario(
        title,
        Population(n_samples=2400, family_share=0.3),
        Genome(n_variants=10_000),
        Traits(),
        null,
        MESSY,
        1,
        10,
        twist=twist,
    )
    return replace(plain, **changes)


_UNRELATED = Population(n_samples=2400, family_share=0, n_populations=1)
_RARE_SETS = {"null": Genome(n_variants=300_000, frequencies=(0.001, 0.02), log_uniform=True, set_size=20)}
_RARE_SETS |= {"bounds": SETS, "replicates": 20, "of_sets": True, "options": {"kinship_model": "sparse"}}
_PEDIGREES = Population(n_samples=1984)
_LOW_FREQUENCY = Genome(n_variants=500_000, frequencies=(0.0005, 0.05), log_uniform=True)

SCENARIOS = {
    "logistic": _paper("Logistic, setting 2", "logistic-2"),
    "liability": _paper("Liability, setting 1", "liability-1"),
    "ascertained-logistic": _paper("Ascertained, logistic", "ascertained-logistic"),
    "ascertained-liability": _paper("Ascertained, liability", "ascertained-liability"),
    "missing": _paper("Logistic, 30% of each trait missing", "logistic-2", missing_rate=0.3),
    "noisy-pedigrees": _noisy("2,400 in pedigrees, GRM of 8,000", Population(n_samples=2400), 8000),
    "noisy-unrelated": _noisy("3,000 unrelated, GRM of 6,000", Population(n_samples=3000, family_share=0), 6000),
    "unbalanced": _rare(
        "1,984 in pedigrees, 2% cases, MAF 5%", _PEDIGREES, 0.02, Genome(n_variants=500_000, maf=0.05), 1
    ),
    "rare": _rare("The same, MAF 0.5%", _PEDIGREES, 0.02, Genome(n_variants=500_000, maf=0.005), 9),
    "biobank": _rare(
        "20,000, 1% cases, MAF 0.05% to 5%, sparse",
        Population(n_samples=20_000, family_share=0.3),
        0.01,
        _LOW_FREQUENCY,
        8,
        kinship_model="sparse",
    ),
    "sets-ld": _sets("Sets of 50 common variants in LD", Population(), Traits(), Genome(n_variants=1_000_000, ld=0.9)),
    "sets-rare": _sets(
        "Sets of 30 rare variants, 5% cases",
        Population(),
        Traits(prevalence=0.05),
        Genome(n_variants=606_000, frequencies=(0.002, 0.02), log_uniform=True, set_size=30),
    ),
    "x": _on_x("X, traits that depend on sex", Population(), Traits(), Genome(n_variants=1_000_000), COMMON),
    "x-rare": _on_x(
        "The same, 1,984 people, 5% cases, MAF 1%",
        _PEDIGREES,
        Traits(prevalence=0.05),
        Genome(n_variants=1_000_000, maf=0.01),
        RARE,
    ),
    "coalescent": _messy(
        "Coalescent LD in three populations",
        Coalescent(),
        population=_UNRELATED,
        null=Genome(n_variants=100_000),
        replicates=40,
        options={"kinship_model": "sparse"},
    ),
    "inversion": _messy("An inversion with a large effect", Inversion()),
    "batches": _messy("Batches with more cases and missing calls", Batches()),
    "admixture": _messy("Four ancestries, admixture, private alleles", Admixture(), population=_UNRELATED),
    "spread": _messy("Unequal variances and skew", UnequalSpread(), traits=Traits(kinds=("quantitative",) * 3)),
    "spread-single": _messy(
        "The same, single, unrelated",
        UnequalSpread(),
        traits=Traits(kinds=("quantitative",) * 3),
        population=_UNRELATED,
        genome=Genome(n_variants=50_000),
        options={"kinship_model": "single"},
    ),
    "dosages": _messy("Dosages of unequal quality", Dosages()),
    "twenty": _messy(
        "20 traits, half with 5% cases",
        Twist(),
        traits=Traits(kinds=("binary", "quantitative") * 10, prevalence=0.05, correlation=0.3),
        options={"kinship_model": "sparse"},
    ),
    "sets-batches": _messy("Sets of 20 rare variants, in batches", Batches(), **_RARE_SETS),
    "sets-admixture": _messy("The same, in four ancestries", Admixture(), population=_UNRELATED, **_RARE_SETS),
    "merged": _messy(
        "Coalescent LD, batches, missing calls and skew",
        Merged(),
        population=_UNRELATED,
        null=Genome(n_variants=100_000),
        replicates=20,
        options={"kinship_model": "sparse"},
    ),
    "structure": _messy(
        "8,000, Fst 0.1, half in families, 1% cases",
        Twist(),
        population=Population(n_samples=8000, family_share=0.5, n_populations=3, fst=0.1),
        genome=Genome(n_variants=8000),
        traits=Traits(prevalence=(0.01, 0.2, 0.2)),
    ),
}
