"""Exact designs, which give each candidate an integer count of runs.

All three methods begin with the relaxation, in which counts may be fractions, and offer the
designs that they find to an `Incumbent`. `rounding` finds a first design, `kl_exchange` improves
it by `local_search`, and `branch_and_bound` takes turns between that and the `tree` for a proof.
"""
