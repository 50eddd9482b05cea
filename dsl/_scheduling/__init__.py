"""The declarations of a scheduling problem: market, devices, feeder, errors and options."""
