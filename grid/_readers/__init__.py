"""Reads a feeder from tables, pandapower, MATPOWER or trained networks."""
