"""Reads models, frequency responses and time records. Start reading at `load`."""
