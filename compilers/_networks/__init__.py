"""Surrogates to mixed-integer rows."""
