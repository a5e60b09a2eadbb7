"""Derivatives of simulated quantities with respect to parameters.

`observables` says what is differentiated, `parameter_names` says with respect to what, and
`derivatives` estimates the derivatives on each path. Where those are finite differences,
`difference_steps` chooses the steps and the stencils, in the units that `parameter_scales` finds.
`flags` then judges whether each mean slope can be trusted.
"""
