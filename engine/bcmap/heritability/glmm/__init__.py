"""The logistic mixed model of Papachristou, Ober and Abney (2011): logit P(y = 1 | u) = Xβ + u, with u ~ N(0, σ²K).

`model` chooses the missing data, `sampler` draws it, `expectation` is the E-step, `em` iterates to a maximum, `profile`
walks the likelihood up from σ = 0, `risk` gives siblings' risks, and `fit` puts them together.

The maximum is the paper's, but the way to it differs: Hamiltonian Monte Carlo a family at a time, Newton's steps, and
one start at the profile's peak. The profile is followed until it is 2.9 below that peak, so a second maximum beyond
such a valley is missed. h² stops at 0.97, where an interval is left open. The authors define no heritability, and
caution against σ² / (σ² + π²/3). Coefficients are log odds ratios given u, and so larger than a population's.
"""

from bcmap.heritability.glmm.fit import estimate

__all__ = ["estimate"]
