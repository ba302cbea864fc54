"""Writes models as matrices and as netlists. Start reading at `save`."""
