"""LTMH (Kim, Kwak and Won): the liability-threshold model's maximum likelihood in families, given their probands.

`orthant` gives a family's probability and `likelihood` the sample's, `null` fits h² = 0 and tests it, `ascent` finds
the maximum, `fit` its errors and interval, `risk` gives risks from relatives, and `results` puts them together.

The paper runs EM on the moments of truncated normals; here BFGS maximises the same likelihood. Its prevalence is the
risk at the mean covariates, and ours the population's mean risk, so with a covariate as strong as age a few families
can carry most of that mean. Its test of h² takes the variance from the families' scores, and is conservative; ours uses
the score's exact variance and skewness given the probands. Families that are all one affected proband and one sibling
cannot separate h² from the intercept, and need a prevalence. There is no term for dominance or a shared environment.
"""

from bcmap.heritability.ltmh.results import estimate

__all__ = ["estimate"]
