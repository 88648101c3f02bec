"""The report: one HTML file that leads with a verdict."""
