"""Reading and writing models and frequency responses."""
