"""Read the study, average over the models, write the results. `bcmap.api` documents it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bcmap.effect.averaging import ExposureData, Posterior, average_models, quintiles, round_length
from bcmap.effect.checks import check_chains, check_models, check_overlap
from bcmap.effect.plot import inclusion_plot
from bcmap.effect.study import ExposureTable, read_study
from bcmap.effect.summary import estimates_of, inclusion_of, overlap_of, search_of
from bcmap.effect.text import text_of
from bcmap.errors import InputError
from bcmap.options import Path, TableFormat, describe, flag
from bcmap.results.estimates import EstimateFiles, table_of
from bcmap.runtime.logs import recorded_warnings
from bcmap_storage.locations import locate
from bcmap_storage.text.lines import normal

log = logging.getLogger("bcmap")

CHAINS = 4
_FEWEST_ROUNDS, _USUAL_ROUNDS, _USUAL_ITERATIONS = 10, 125, 30_000
_ENDINGS = (".txt", "_covariates.tsv", "_covariates.png", "_samples.tsv")


@dataclass
class Request:
    """The arguments of `estimate_effect` that define the estimate, checked."""

    exposure: str
    outcome: str
    covariates: Sequence[str]
    categorical: Sequence[str]
    seed: int
    iterations: int | None
    prior_inclusion: float | None

    def __post_init__(self) -> None:
        self.exposure, self.outcome = normal(self.exposure), normal(self.outcome)
        self.covariates, self.categorical = _names(self.covariates), _names(self.categorical)
        self.seed = _whole("seed", self.seed, 0)
        self.iterations = None if self.iterations is None else _whole("iterations", self.iterations, 1)
        self.prior_inclusion = None if self.prior_inclusion is None else float(self.prior_inclusion)
        if self.exposure == self.outcome:
            raise InputError(f"--exposure and --outcome are both {self.exposure!r}.")
        if self.prior_inclusion is not None and not 0 < self.prior_inclusion < 1:
            raise InputError(f"--prior-inclusion must be above 0 and below 1, not {self.prior_inclusion}.")

    def prior(self, n_people: int, n_covariates: int) -> float:
        """By default the chapter's flat prior, unless it expects more than one covariate for every four people."""
        if self.prior_inclusion is not None:
            return self.prior_inclusion
        if (prior := min(0.5, n_people / (4 * n_covariates))) < 0.5:
            log.info("With so many covariates for the sample, the prior inclusion probability is %.3g.", prior)
        return prior

    def rounds(self, n_covariates: int) -> int:
        length = round_length(n_covariates)
        if self.iterations is None:
            return max(_USUAL_ROUNDS, _USUAL_ITERATIONS // length)
        if self.iterations < (fewest := _FEWEST_ROUNDS * length):
            log.warning("--iterations %d is too few for the diagnostics, so %d are run.", self.iterations, fewest)
        return max(_FEWEST_ROUNDS, math.ceil(self.iterations / length))


def _names(given: Sequence[str]) -> list[str]:
    names = map(normal, given.split(",") if isinstance(given, str) else given)
    return list(dict.fromkeys(filter(None, names)))


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{flag(name)} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def effect_command(pheno: Any, request: Request, form: TableFormat, out: Path, *, overwrite: bool) -> dict[str, Any]:
    files = EstimateFiles(locate(out), "effect", _ENDINGS)
    options = asdict(request) | describe(form)
    with files.logged(), recorded_warnings() as warnings:
        log.debug("Effect: %s", options)
        study = read_study(pheno, request.exposure, request.outcome, request.covariates, request.categorical, form)
        blocks, rounds = list(study.blocks.values()), request.rounds(len(study.blocks))
        widths, iterations = np.array([len(block) for block in blocks]), rounds * round_length(len(blocks))
        prior = request.prior(study.n, len(blocks))
        problem = ExposureData(study.exposure, study.outcome, np.vstack(blocks), widths, prior)
        inputs = [options, list(study.blocks), *study.samples.values(), *vars(problem).values()]
        key = files.claim(inputs, overwrite=overwrite)
        log.info("Running %d chains of %s iterations on %s people.", CHAINS, f"{iterations:,}", f"{study.n:,}")
        posterior = average_models(problem, rounds, CHAINS, request.seed)
        covariates = _ranked(study, posterior)
        document = _facts(request, study) | {"chains": CHAINS, "iterations": iterations, "prior_inclusion": prior}
        document |= _findings(study, posterior, covariates, request.seed)
        document |= {"options": options, "warnings": list(dict.fromkeys(warnings))}
        return files.publish(key, document, _other_files(document, study, posterior, covariates))


def _facts(request: Request, study: ExposureTable) -> dict[str, Any]:
    return {
        "exposure": request.exposure,
        "outcome": request.outcome,
        "n": study.n,
        "n_rows": study.n_rows,
        "n_exposed": int(study.exposure.sum()),
        "n_cases": int(study.outcome.sum()),
        "missing": {name: count for name, count in study.missing.items() if count},
        "covariates_left_out": study.left_out,
        "seed": request.seed,
    }


def _ranked(study: ExposureTable, posterior: Posterior) -> dict[str, np.ndarray]:
    """The table of covariates, by the sum of their two probabilities."""
    columns = {"covariate": np.array(list(study.blocks), object), **inclusion_of(posterior)}
    order = np.argsort(-columns["exposure_inclusion"] - columns["outcome_inclusion"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _findings(
    study: ExposureTable, posterior: Posterior, covariates: dict[str, np.ndarray], seed: int
) -> dict[str, Any]:
    estimates = estimates_of(posterior.modes, posterior.covariances, seed)
    searches = {"exposure": search_of(posterior.exposure), "outcome": search_of(posterior.outcome)}
    overlap = overlap_of(posterior.propensity, study.exposure)
    check_overlap(overlap)
    check_models(study, searches)
    return estimates | {
        "overlap": overlap,
        "searches": searches,
        "convergence": check_chains(estimates, searches, covariates),
        "covariates": [dict(zip(covariates, row, strict=True)) for row in zip(*covariates.values(), strict=True)],
    }


def _other_files(
    document: dict[str, Any], study: ExposureTable, posterior: Posterior, covariates: dict[str, np.ndarray]
) -> dict[str, bytes]:
    names, scores = covariates["covariate"].tolist(), posterior.propensity
    cells = np.array([_cell(name) for name in names], object)
    return {
        ".txt": text_of(document).encode(),
        "_covariates.tsv": table_of(covariates | {"covariate": cells}),
        "_covariates.png": inclusion_plot(names, covariates["exposure_inclusion"], covariates["outcome_inclusion"]),
        "_samples.tsv": table_of(study.samples | {"propensity_score": scores, "quintile": quintiles(scores) + 1}),
    }


def _cell(name: str) -> str:
    """A workbook's headings can hold tabs and line breaks. Quotation marks keep them in their cell."""
    return '"' + name.replace('"', '""') + '"' if any(mark in name for mark in '\t\r\n"') else name
