"""Heritability and the share of causal variants by maximum likelihood (Golan and Rosset 2011).

Each variant is causal with probability p, and the k causal ones share the genetic variance equally.

The paper decomposes an n × n matrix for each proposal and reruns its chain for each EM step. Here a move is a rank-one
update, and one sample serves all parameter values. Covariates and σe² are integrated out, so with every variant causal
the likelihood is REML's. At least one variant is causal, so the share among M variants is p / (1 - (1 - p)^M).

Untyped causal variants, or large effects on a background of polygenes, relatedness or ancestry, do not fit the model.
For a dense or weakly heritable trait the likelihood is nearly flat in the share, whose maximum then varies with the
seed. Genotypes are held at 4 bytes each, and a refresh costs O(n³) when thousands of variants may be causal.
"""

from bcmap.heritability.sparse_mcem.fit import bytes_needed, estimate

__all__ = ["bytes_needed", "estimate"]
