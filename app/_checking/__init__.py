"""Decides on a point: AC power flow, draws of the errors, and certificates."""
