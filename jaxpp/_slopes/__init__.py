"""Derivatives of simulated quantities with respect to parameters."""
