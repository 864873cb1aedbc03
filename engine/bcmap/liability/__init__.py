"""LTMLM and LT-Fam (Hayeck's dissertation, chapters 1 and 2): score weights from posterior mean liabilities.

Liabilities are normal with covariance V = h²K + (1 - h²)I, and the weights are V⁻¹ E(liability | everyone's status).
Without a given h², Haseman-Elston regression estimates it, and none above 0.95 is used.

The dissertation has no covariates; here each person's threshold comes from their logistic risk, moved to the
prevalence. It centres K on the sample, which forces the mean genetic liability to 0; here K is centred on an estimate
of the population's frequencies, whose variance is added. LTMLM's genotype covariance holds close relatives and is not
I. A chromosome that is left out takes its share of h² along. Four chains run until they agree, and tails are the SPA's.
"""
