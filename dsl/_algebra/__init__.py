"""Expressions, the model that they belong to, formulas, and random terms."""
