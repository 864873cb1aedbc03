"""`predictor`: a LOCO polygenic score with a sparse prior, fitted by variational Bayes on streamed, packed markers.

It follows BOLT-LMM's mixture of two normals (Loh et al. 2015) and LDAK-KVIK's updates by chunks (Hof and Speed 2025).

Variances go as [f(1 - f)]^α, and a regression on LD scores gives α and a first h². Dosages are rounded, a missing call
takes the rounded mean, and a quantitative trait is cut off at 6 standard deviations. The predictor is used if its
correlation in the held-out families has z > 2.5. Traits may share the squares of their effects, but never the signs.
"""
