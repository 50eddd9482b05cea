"""The built-in devices, written in the same algebra as a plug-in."""
