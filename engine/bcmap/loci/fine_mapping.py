"""One trait's z-scores in a region, with the LD matrix that belongs to them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from bcmap.loci.adjusted import adjusted_ld
from bcmap.loci.panel import BLOCK_BYTES, Panel
from bcmap.loci.search import loco_group
from bcmap.loci.sources import Located, Source
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.x_model import x_score_model
from bcmap.traits import FAMILIES

_TAIL = 3.0  # Below it the correction is too small to matter.
_MOST_SIGNALS = 100
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class FineMappingInput:
    """`scores` are the scan's standardised scores before the SPA, and `z` has its correction."""

    z: np.ndarray
    scores: np.ndarray
    ld: np.ndarray


def fine_mapping_input(
    sources: list[Source | None], variants: Located, trait: int, depths: np.ndarray
) -> FineMappingInput:
    """For `variants` that were tested for the trait, with -log10 p = `depths`. None of them may be gone."""
    scores, owners = np.empty(len(depths)), variants.owners
    for number in sorted(set(owners.tolist()), key=lambda number: depths[owners == number].max()):
        source = sources[number]
        assert source is not None
        scores[owners == number] = _scores(source, variants.take(owners == number), trait)
    assert source is not None  # That of the strongest variant.
    model, people = source.model(trait)
    a, null = 0 if source.fit.summary.get("each") else trait, model.distribution
    members, weights = model.observed[:, a], np.ones(len(people))
    if FAMILIES[model.outcomes[a].family].fixed_variance and a in null.heteroscedastic:
        weights = null.profiles[null.heteroscedastic.tolist().index(a)]  # Those at high risk count more in a score.
    no_values = np.empty((members.sum(), 0))
    ld, _ = adjusted_ld(
        Panel(sources, variants), people[members], model.covariate_basis[members], weights[members], no_values
    )
    return FineMappingInput(with_tails(scores, -ndtri_exp(-depths * math.log(10) - math.log(2)), ld), scores, ld)


def _scores(source: Source, variants: Located, trait: int) -> np.ndarray:
    (model, people), found = source.model(trait), np.empty(len(variants.rows))
    scorer, a = Scorer(model, source.store), 0 if source.fit.summary.get("each") else trait
    on_x = source.ploidy.covers(variants.stored) if source.ploidy else np.zeros(len(found), bool)
    turns = [(scorer, loco_group(model, source, variants.chromosome), ~on_x)]
    if source.ploidy and on_x.any():
        ploidy = source.ploidy.of_samples(np.isin(np.flatnonzero(source.kept), people), scorer.view)
        turns.append((Scorer(x_score_model(model, ploidy, scorer.view), source.store, ploidy), 0, on_x))
    for scorer, group, here in turns:
        index = np.flatnonzero(here)[np.argsort(variants.stored[here])]
        for places, block in scorer.reader.screened_blocks(variants.stored[index], size=BLOCK_BYTES):
            found[index[places]] = scorer.scores(block, group, 0).marginal[:, a]
    return found


def with_tails(scores: np.ndarray, deviates: np.ndarray, ld: np.ndarray) -> np.ndarray:
    """The `scores` corrected toward the normal `deviates` of their p-values, in a way that keeps to `ld`.

    Scores are linear in the genotypes, so `ld` is their correlation, but a rare variant's can be far too large. The
    deviates are the right size, but each is shrunk by its own factor, which fine-mapping takes for further signals.
    So the strongest variant gets its deviate, and the others move with it by their LD. The same is then done with what
    is left given that variant, and so on, with a correction that fades in proportion to what is left.
    """
    sizes = np.maximum(np.abs(scores), _TAIL)
    excess = np.where(sizes > _TAIL, sizes / np.maximum(deviates, 1e-3) - 1, 0)
    z, left, variances, factor = scores.copy(), scores.copy(), np.ones(len(scores)), np.empty((0, len(scores)))
    for _ in range(_MOST_SIGNALS):
        sd = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        given = np.where(variances > _LEAST_VARIANCE, left / sd, 0)
        corrected = given / (1 + excess * np.minimum(np.abs(given) / sizes, 1))
        if not (in_tail := np.abs(given) > _TAIL).any():
            break
        best = np.argmax(np.abs(corrected) * in_tail)
        column = (ld[best] - factor[:, best] @ factor) / sd[best]
        z += column * (corrected[best] - given[best])
        left, variances, factor = left - column * given[best], variances - column**2, np.vstack([factor, column])
    return z
