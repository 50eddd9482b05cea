"""Runs specs across solvers and settings, and compares them."""
