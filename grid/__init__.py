"""Feeders: their data, their models in the algebra, and AC power flow."""
