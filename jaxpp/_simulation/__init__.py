"""The front of the engine: checked requests in, solutions out."""
