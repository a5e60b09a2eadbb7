"""Estimate from long runs: convergence checks, control variates, errors, steps and horizons."""
