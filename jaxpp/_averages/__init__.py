"""Long-run averages, their slopes in the parameters, and stationary densities."""
