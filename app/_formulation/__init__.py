"""Joins the declared devices, feeder and market into one model."""
