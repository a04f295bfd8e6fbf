"""A low-rank fit to the observed entries of a matrix that has gaps.

`fit.py` is the whole algorithm. `units.py` turns the census into the terms that it works in,
`model.py` has the priors, and `alternation.py` one iteration, which `momentum.py` may lengthen.
`rank.py` judges the held-out entries, and `pattern.py` how the gaps lie.
"""
