"""The linear constructions of the paper: its families of models, its surrogate, and its error bounds."""
