"""Inputs, not results: mean l1 errors at epsilon 1 that were measured beforehand.

They are for one-bit CP as the paper describes it: a Rademacher matrix with m = 500,
OMP told the sparsity, and sparse projection, over 50 runs.
"""

#: By distribution, domain size and users.
PAPER_METHOD = {
    ("Unif(10)", 10**4, 10**5): 0.054,
    ("Unif(25)", 10**4, 10**5): 0.266,
    ("Geo(0.6)", 10**4, 10**5): 0.128,
    ("Geo(0.8)", 10**4, 10**5): 0.080,
    ("Unif(10)", 10**6, 10**5): 0.052,
    ("Unif(25)", 10**6, 10**5): 1.659,
    ("Geo(0.6)", 10**6, 10**5): 0.128,
    ("Geo(0.8)", 10**6, 10**5): 0.080,
    ("Unif(10)", 10**4, 10**6): 0.016,
    ("Unif(25)", 10**4, 10**6): 0.043,
    ("Geo(0.6)", 10**4, 10**6): 0.128,
    ("Geo(0.8)", 10**4, 10**6): 0.080,
    ("Unif(10)", 10**6, 10**6): 0.017,
    ("Unif(25)", 10**6, 10**6): 0.050,
    ("Geo(0.6)", 10**6, 10**6): 0.128,
    ("Geo(0.8)", 10**6, 10**6): 0.080,
}
