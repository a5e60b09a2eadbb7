"""The command line, experiment files and the reproduction of the papers."""
