"""Lowers maxima, switches and curves, with binaries only where their use is not convex."""
