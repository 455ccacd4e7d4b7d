"""Exact designs: rounding, exchange, and branch and bound."""
