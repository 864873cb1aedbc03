"""The effect of a binary exposure on a binary outcome, by two-step Bayesian model averaging.

`study` reads the table. `averaging` runs a `search` over `logistic` models for the exposure and one for the outcome.
`summary` and `checks` describe the draws, and `text` and `plot` show them. Only `bcmap.api` imports this package.

It departs from Hayeck (2015), chapter 3, in these ways. BIC is Schwarz's, -2 log L + k log n, where the chapter prints
2k log n. Additions first pass a screen by their score statistic, for which the acceptance ratio corrects. Quintiles
change once a round. The exposure's link is the logit, as only the order of the scores is used. Coefficients are modes
under normal priors with an SD of 10, which keep separated fits finite. With over 20 covariates the estimate uses double
selection. A model holds at most one term for every 3 people in its smaller group, which must have 10.
"""
