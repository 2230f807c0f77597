"""E[G] and Var[G] of the built-ins, from a separate program.

It used scikit-fem elements of degree 2 to 4, scrambled Sobol points and 100 to 1,000 terms.
The means are good to 1e-10 and 2e-9.
"""

REFERENCE = {"square": (0.0110794582, 2.0017e-7), "lshape": (0.042167014, 1.054e-6)}
