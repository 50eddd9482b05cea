"""The loops around a solve: repair, tune, diagnose and train."""
