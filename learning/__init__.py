"""Surrogates of a feeder, learned from meter readings or from simulation."""
