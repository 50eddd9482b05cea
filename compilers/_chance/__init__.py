"""Chance constraints to deterministic counterparts."""
