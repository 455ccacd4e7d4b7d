"""First-order methods for approximate designs: one loop, and a rule for each kind of step.

The weights are called x, and the gradient is that of the log value. Up to a factor, its entries
are the sensitivities of the candidates.
"""
