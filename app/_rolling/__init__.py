"""Plans window after window, and plays that against what really happens."""
