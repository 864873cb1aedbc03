"""A time to an event: Cox's (1972) model, with exact ties, delayed entry and strata."""

import logging

import numpy as np
from scipy import sparse
from scipy.special import expit

from bcmap.errors import AnalysisError
from bcmap.traits.base import Outcome
from bcmap.traits.binary import FEW_CASES, Binary
from bcmap.traits.firth import Trials
from bcmap.traits.likelihood import Likelihood, Profile
from bcmap.traits.linearised import LikelihoodEffects, LinearisedFamily
from bcmap.traits.logistic import logistic_steps
from bcmap.traits.ties import event_terms

log = logging.getLogger("bcmap")

EXIT, EVENT, ENTRY, STRATUM = range(4)
"""The columns of the response. A person is at risk after their entry, and up to their exit."""

_MOST_LOG_HAZARD = 15.0  # Risk sets are running sums, which lose what is far smaller than their largest term.
_SMALL_RISK = 1e-6  # A Poisson count is that of very many trials with this chance.


class PartialLikelihood(Likelihood):
    """One sort finds the times of events, by stratum, and the run of them that each person survives.

    Events at a time that nobody survives say nothing.
    """

    def __init__(self, response: np.ndarray) -> None:
        n, self._status = len(response), response[:, EVENT] > 0
        times, ranks = np.unique(response[:, [ENTRY, EXIT]].T.ravel(), return_inverse=True)
        entries, exits = ranks.reshape(2, n) + len(times) * response[:, STRATUM].astype(np.int64)
        ends, events = exits - self._status, np.flatnonzero(self._status)
        events = events[np.argsort(exits[events], kind="stable")]
        self._events = events[np.sort(entries).searchsorted(exits[events]) > np.sort(ends).searchsorted(exits[events])]
        distinct, self._time = np.unique(exits[self._events], return_inverse=True)
        self._first, self._last = distinct.searchsorted(entries, "right"), distinct.searchsorted(ends, "right")
        places = np.append(self._first, self._last), np.tile(np.arange(n), 2)
        self._changes = sparse.csr_array((np.repeat([-1.0, 1.0], n), places), (len(distinct) + 1, n))
        self._starts = self._time.searchsorted(np.arange(len(distinct) + 1))

    def _of_survivors(self, values: np.ndarray) -> np.ndarray:
        """For each event, the sums of `values` over those who survive its time."""
        return np.cumsum((self._changes @ values)[:0:-1], axis=0)[::-1][self._time]

    def at(self, predictor: np.ndarray, near: Profile | None = None) -> Profile:
        hazard = np.exp(np.clip(predictor - predictor.mean(), -_MOST_LOG_HAZARD, _MOST_LOG_HAZARD))
        events, totals = self._events, np.maximum(self._of_survivors(hazard), hazard.min())
        ratios = hazard[events] / totals
        height, scores, curvatures, _ = event_terms(self._starts, ratios, np.empty((len(events), 0)))
        cumulative = np.append(0, np.cumsum(scores / totals))[self._starts]
        expected = hazard * (cumulative[self._last] - cumulative[self._first])

        def information(design: np.ndarray) -> np.ndarray:
            means = self._of_survivors(design * hazard[:, None]) / totals[:, None]
            among_survivors, apart = (design.T * expected) @ design - (means.T * scores) @ means, design[events] - means
            return among_survivors + (apart.T * curvatures) @ apart - event_terms(self._starts, ratios, apart).spread

        residuals = np.bincount(events, scores, len(hazard)) - expected
        return Profile(height, residuals, self._trials(expected, scores, curvatures), information, np.empty(0))

    def _trials(self, expected: np.ndarray, scores: np.ndarray, curvatures: np.ndarray) -> Trials:
        """The times survived, and then the time of the event as the few trials that have its score and curvature."""
        size, risk, status = (
            np.zeros((len(expected), 2)),
            np.full((len(expected), 2), _SMALL_RISK),
            np.zeros((len(expected), 2), bool),
        )
        count = np.maximum(1 - scores, 1e-300)
        risk[self._events, 1] = chance = np.clip(1 - curvatures / count, _SMALL_RISK, 1 - _SMALL_RISK)
        size[:, 0], size[self._events, 1], status[self._events, 1] = expected / _SMALL_RISK, count / chance, True
        return Trials(size, status, risk)

    def expected_weights(self, profile: Profile, predictor: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The chance of an event. The cumulative hazard would not do: it is least for the earliest events."""
        return expit(design @ logistic_steps(1.0 * self._status, design)[0])


class LogHazardRatios(LikelihoodEffects):
    likelihood = PartialLikelihood


class Survival(LinearisedFamily):
    name, effects = "survival", LogHazardRatios
    effect_unit = "the log hazard ratio"

    def check(self, name: str, response: np.ndarray) -> None:
        if not (events := int(response[:, EVENT].sum())):
            raise AnalysisError(f"Trait {name!r} has no events among its {len(response):,} analysed samples.")
        log.info(
            "Trait %r: %s events and %s censored times are analysed.",
            name,
            f"{events:,}",
            f"{len(response) - events:,}",
        )
        if events < FEW_CASES:
            log.warning("Trait %r has only %d events.", name, events)

    def separated(self, response: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those with no chance of an event. Where all have one, their times still tell."""
        certain, step = Binary().separated(response[:, EVENT], design)
        return certain & (response[:, EVENT] == 0), step

    def _outcome(self, response: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        events = members & (response[:, EVENT] > 0)
        return Outcome(self.name, float(events.sum() / members.sum()), events, predictor, response)

    def rarer_class(self, outcome: Outcome, members: np.ndarray) -> np.ndarray | None:
        return outcome.values if outcome.mean <= 0.5 else None
