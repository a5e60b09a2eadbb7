"""The published models that are built in, each in a folder with all that concerns its paper.

A folder holds the model, the presets of the paper's figures, its theorems, and a comparison of what
it prints with what jaxpp computes. Some printed results are wrong, so the code keeps apart what a
paper claims and what can be derived or measured. docs/papers.md lists the differences.
"""
