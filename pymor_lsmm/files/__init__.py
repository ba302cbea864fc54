"""Reads and writes models, frequency responses and time records.

`read/formats.py` has the table of readers, and `write/save.py` that of writers. The modules `linear_variables` and
`polynomial_variables` serve both: they turn a model into named matrices and back.
"""
