"""Theorems, equilibria and per-path estimators. No files, no devices."""
