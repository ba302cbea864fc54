"""Linear models as sources of moments. Only this step sees the full order."""
