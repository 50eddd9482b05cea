"""Passes that lower a model to a sparse program."""
