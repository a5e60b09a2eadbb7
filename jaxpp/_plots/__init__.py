"""Draw results on Matplotlib axes. `jaxpp.plot` has the public calls.

Matplotlib is slow to import, so each function imports what it needs only when it is called.
"""
