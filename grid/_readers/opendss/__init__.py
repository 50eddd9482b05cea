"""Reads an OpenDSS master through the OpenDSS engine."""
