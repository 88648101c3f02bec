"""Turns finished results into figures and the report. It solves nothing."""
