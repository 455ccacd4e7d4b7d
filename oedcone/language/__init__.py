"""Declare: the spaces, models, criteria and constraints that a user writes."""
