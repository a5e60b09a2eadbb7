"""Noise, schemes, the scan and running statistics, for any model."""
