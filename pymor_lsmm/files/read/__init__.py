"""Reads models, frequency responses and time records. Start reading at `load`.

To add a format, write a module with the functions `recognizes` and `read`, and list them in `formats.FORMATS`.
"""
