"""Quantities that a fitted model predicts, and their bands."""
