"""Long-run averages and stationary densities."""
