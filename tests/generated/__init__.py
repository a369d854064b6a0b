"""Random models with known answers, which look for wrong numbers. See docs/benchmarks/generated.md.

A `Model` (description.py) is drawn from a seed (small.py, large.py) and written out as a program
for one library (programs.py). What that program computes is held against quadrature (exact.py,
cases.py), or against another program that must give the same answer (relations.py).
"""
