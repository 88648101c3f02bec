"""Whether a fit can be trusted: its residuals, its rank and its other optima."""
