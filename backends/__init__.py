"""One small module for each solver interface."""
