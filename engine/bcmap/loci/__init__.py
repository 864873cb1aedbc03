"""Loci, and LD in the analysed people.

`statistics` reads the results, `sources` finds their variants in the scanned genotypes, and `panel` reads those.
`clumping` has the rules, `adjusted` the LD that is left after the covariates, and `genes` the annotation. `search`
runs them as tasks.
"""
