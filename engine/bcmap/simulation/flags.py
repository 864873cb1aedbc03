"""From the flags of `bcmap simulate` to settings, and from the settings' errors back to flags."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from bcmap.options import flag
from bcmap.simulation.checks import check_count
from bcmap.simulation.genome import Genome
from bcmap.simulation.pedigree import Population
from bcmap.simulation.presets import Design, preset
from bcmap.simulation.traits import Ascertainment, PlantedSet, PlantedVariant, Traits
from bcmap_storage.errors import InputError

Flags = Mapping[str, Any]
Settings = TypeVar("Settings", Population, Genome, Traits)


def _named(*same: str, **renamed: str) -> dict[str, str]:
    """For each setting, its flag."""
    return {name: name for name in same} | renamed


_POPULATION = _named("family_share", "family", "fst", n_samples="samples", n_populations="populations")
_GENOME = _named(
    *("frequencies", "rare_share", "rare_frequencies", "ld", "ld_block", "set_size"),
    n_variants="variants",
    n_chromosomes="chromosomes",
    missing_rate="missing_calls",
)
_TRAITS = _named(
    *(
        "model",
        "prevalence",
        "levels",
        "heritability",
        "correlation",
        "n_covariates",
        "polygenic",
        "causal_chromosomes",
    ),
    kinds="trait_kinds",
    missing_rate="missing_traits",
)
_NUMBER_LISTS = {"frequencies", "rare_frequencies", "prevalence", "heritability", "missing_traits", "signs"}
_NUMBER_LISTS |= {"variant_share", "set_share", "levels"}
_WORD_LISTS = {"trait_kinds", "causal_chromosomes"}
_PLANTED = (("planted_variants", "variant_share", PlantedVariant), ("planted_sets", "set_share", PlantedSet))
_MAX_PLANTED = 100_000


def design_from(given: Flags) -> Design:
    """The preset, or else the defaults, changed by the flags in `given`, which have underscores for dashes."""
    flags = {name: _parsed(name, value) for name, value in given.items()}
    base = preset(flags["preset"]) if "preset" in flags else Design(Population(), Genome(), Traits())
    sizes = len(flags.get("trait_kinds", base.traits.kinds)), flags.get("n_covariates", base.traits.n_covariates)
    if "preset" in flags and sizes != (len(base.traits.kinds), base.traits.n_covariates):
        raise InputError("A preset has three traits and two covariates. For other numbers, leave out --preset.")
    traits = _changed(base.traits, _TRAITS, flags)
    traits = replace(traits, ascertainment=_ascertainment(traits.ascertainment, flags))
    return Design(
        _changed(base.population, _POPULATION, flags), _changed(base.genome, _GENOME, flags), _planted(traits, flags)
    )


@contextmanager
def named_as_flags(names: Mapping[str, str]) -> Iterator[None]:
    """Reword errors that start with one of the settings in `names`, or that advise one."""
    try:
        yield
    except InputError as error:
        message = re.sub(
            r"^(Each of |The \w+ end of )?(\w+)",
            lambda start: (start[1] or "") + (flag(names[start[2]]) if start[2] in names else start[2]),
            str(error),
        )
        raise InputError(message.replace("polygenic='pedigree'", "--polygenic pedigree")) from None


def _parsed(name: str, value: Any) -> Any:
    if name in _WORD_LISTS:
        return tuple(word.strip() for word in value.split(","))
    if name not in _NUMBER_LISTS:
        return value
    try:
        numbers = tuple(float(word) for word in value.split(","))
    except ValueError:
        raise InputError(f"{flag(name)} takes numbers separated by commas, not {value!r}.") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _changed(settings: Settings, names: dict[str, str], flags: Flags) -> Settings:
    with named_as_flags(names):
        return replace(settings, **{setting: flags[name] for setting, name in names.items() if name in flags})


def _ascertainment(base: Ascertainment | None, flags: Flags) -> Ascertainment | None:
    cases = flags.get("cases", base.n_cases if base else None)
    if cases is None:
        if "controls" in flags:
            raise InputError("--controls needs --cases.")
        return None
    with named_as_flags({"n_cases": "cases", "n_controls": "controls"}):
        return Ascertainment(n_cases=cases, n_controls=flags.get("controls", cases))


def _planted(traits: Traits, flags: Flags) -> Traits:
    for count, share, kind in _PLANTED:
        check_count(flag(count), flags.get(count, 0), 0, _MAX_PLANTED)
        if share in flags and count not in flags:
            raise InputError(f"{flag(share)} needs {flag(count)}.")
        names = {"share": share, "signs": "signs"}
        effect = kind(**{setting: flags[name] for setting, name in names.items() if name in flags})
        with named_as_flags(names):
            traits = replace(traits, planted=(*traits.planted, *[effect] * flags.get(count, 0)))
    if "signs" in flags and not traits.planted:
        raise InputError("--signs needs --planted-variants or --planted-sets.")
    return traits
