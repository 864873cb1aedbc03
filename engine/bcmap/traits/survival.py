"""A time to an event: Cox's (1972) model, with Efron's (1977) method for ties, delayed entry and strata."""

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

log = logging.getLogger("bcmap")

EXIT, EVENT, ENTRY, STRATUM = range(4)
"""The columns of the response. A person is at risk after their entry, and up to their exit."""

_MOST_LOG_HAZARD = 15.0  # Risk sets are running sums, which lose what is far smaller than their largest term.
_SMALL_RISK = 1e-6  # A Poisson count is that of very many trials with this chance.


class PartialLikelihood(Likelihood):
    """One sort finds the times of events, by stratum, and the run of them at which each person is at risk."""

    def __init__(self, response: np.ndarray) -> None:
        n, self._events = len(response), np.flatnonzero(response[:, EVENT])
        times, ranks = np.unique(response[:, [ENTRY, EXIT]].T.ravel(), return_inverse=True)
        entries, exits = ranks.reshape(2, n) + len(times) * response[:, STRATUM].astype(np.int64)
        self._events = self._events[np.argsort(exits[self._events], kind="stable")]
        distinct, starts, self._time, ties = np.unique(
            exits[self._events], return_index=True, return_inverse=True, return_counts=True
        )
        self._gone = (np.arange(len(self._events)) - starts[self._time]) / ties[self._time]  # Of its tied events.
        self._first, self._last = distinct.searchsorted(entries, "right"), distinct.searchsorted(exits, "right")
        places = np.append(self._first, self._last), np.tile(np.arange(n), 2)
        self._changes = sparse.csr_array((np.repeat([-1.0, 1.0], n), places), (len(distinct) + 1, n))
        self._tied = sparse.csr_array((np.ones(len(self._events)), (self._time, self._events)), (len(distinct), n))

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each event, the sums of `values` (people, columns) over its risk set."""
        totals = np.cumsum((self._changes @ values)[:0:-1], axis=0)[::-1]
        return totals[self._time] - self._gone[:, None] * (self._tied @ values)[self._time]

    def at(self, predictor: np.ndarray, near: Profile | None = None) -> Profile:
        events, n_times = self._events, self._tied.shape[0]
        predictor = np.clip(predictor - predictor.mean(), -_MOST_LOG_HAZARD, _MOST_LOG_HAZARD)
        hazard, status = np.exp(predictor), np.bincount(events, minlength=len(predictor))
        totals = np.maximum(self._at_risk(hazard[:, None])[:, 0], (1 - self._gone) * (self._tied @ hazard)[self._time])
        cumulative = np.append(0, np.cumsum(np.bincount(self._time, 1 / totals, n_times)))
        exposure = cumulative[self._last] - cumulative[self._first]
        exposure[events] -= np.bincount(self._time, self._gone / totals, n_times)[self._time]
        expected = hazard * np.maximum(exposure, 0)

        def information(design: np.ndarray) -> np.ndarray:
            means = self._at_risk(design * hazard[:, None]) / totals[:, None]
            return (design.T * expected) @ design - means.T @ means

        trials = Trials(expected[:, None] / _SMALL_RISK, status[:, None] > 0, np.full((len(status), 1), _SMALL_RISK))
        height = predictor[events].sum() - np.log(totals).sum()
        return Profile(height, status - expected, trials, information, np.empty(0))

    def expected_weights(self, profile: Profile, predictor: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The chance of an event. The cumulative hazard would not do: it is least for the earliest events."""
        return expit(design @ logistic_steps(1.0 * profile.trials.status[:, 0], design)[0])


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
