"""From genotypes or a file to the covariances that the null model and the tests need.

`pruning` thins the markers for LD. Pairs much closer to each other than to strangers are a first guess at the
relatives, `ancestry` finds the PCs given those, and `relatives` finds the pairs again given the PCs. The last two steps
run twice. `search` does the same without a matrix, and `update` adds samples to its result.
"""
