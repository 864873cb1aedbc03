"""From μ to a time to an event, or to a level."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

_ENTRY, _FOLLOW_UP = (40, 70), (5, 15)  # In years.
_AGEING = 0.08  # The log hazard's rise in a year.


def columns_of(name: str, kind: str) -> list[str]:
    return [f"{name}_{part}" for part in ("time", "event", "entry")] if kind == "survival" else [name]


def follow_up(log_hazard: np.ndarray, event_share: float, rng: np.random.Generator) -> np.ndarray:
    """The `columns_of` a survival trait, in ages to a tenth of a year, under Gompertz's hazard."""
    entry, length = (rng.uniform(*ends, len(log_hazard)).round(1) for ends in (_ENTRY, _FOLLOW_UP))
    at_entry = np.exp(log_hazard + _AGEING * (entry - _ENTRY[0]))
    whole = at_entry * np.expm1(_AGEING * length)
    level = np.exp(brentq(lambda x: -np.expm1(-whole * np.exp(x)).mean() - event_share, -200, 200))
    waited = np.log1p(rng.exponential(size=len(entry)) / (level * at_entry)) / _AGEING
    return np.array([(entry + np.minimum(np.ceil(10 * waited) / 10, length)).round(1), waited <= length, entry])


def levels(log_odds: np.ndarray, shares: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """From 0, under proportional odds."""
    latent = log_odds + rng.logistic(size=len(log_odds))
    return np.digitize(latent, np.quantile(latent, np.cumsum(shares)[:-1] / np.sum(shares)))
