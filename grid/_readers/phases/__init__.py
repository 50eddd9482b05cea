"""Builds a three-phase network from the admittances of its elements, whichever tool they come from."""
