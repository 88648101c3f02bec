"""What users call: `fit`, `load`, and the `Fit` that hands each question to an analysis."""
