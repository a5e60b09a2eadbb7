"""The calls by which a user asks a question of a model.

Each question has a file that is named after its call, such as `sweep.py` or `maximize.py`. That
file checks the arguments, documents the result and gives the warnings. The other files hold the
steps that a call would be too long with, or that several calls share.
"""
