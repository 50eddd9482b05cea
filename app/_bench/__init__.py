"""Solver campaigns: specs run across solvers and settings, and compared."""
