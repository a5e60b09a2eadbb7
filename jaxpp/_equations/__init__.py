"""Typed equations to rates and forcings. The text is only ever parsed, never run."""
