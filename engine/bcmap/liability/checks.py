"""What the liability models ask of the data, checked before any long work."""

import logging

from bcmap.cohort.assembly import Cohort
from bcmap.errors import InputError

log = logging.getLogger("bcmap")


def check_trait(model: str, prevalence: float, cohort: Cohort) -> None:
    name = cohort.trait_names[0]
    if cohort.families[0].name != "binary":
        raise InputError(f"--model {model} needs a binary trait, and {name!r} is {cohort.families[0].name}.")
    if (share := cohort.traits.mean()) < prevalence / 2:
        log.warning(
            "--prevalence %g means that %g%% of the population have %r, but only %.3g%% of the samples do. Check that "
            "it is a share, not a percentage, and that cases and controls are not swapped.",
            prevalence,
            100 * prevalence,
            name,
            100 * share,
        )
