"""Trained models, read into forms that the compiler can lower."""
