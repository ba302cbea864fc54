"""Writes models as matrices, as netlists and as C. Start reading at `save`.

To add a format, write a function that takes the path and the model, and list it in `save.WRITERS`.
"""
