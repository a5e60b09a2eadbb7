"""Measure growth when rare: settle the residents, cut the noise, and reach a precision."""
