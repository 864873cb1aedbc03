"""`predictor`: a LOCO polygenic score with a sparse prior, fitted by variational Bayes on streamed, packed markers.

It follows BOLT-LMM's mixture of two normals (Loh et al. 2015) and LDAK-KVIK's updates by chunks (Hof and Speed 2025).
"""
