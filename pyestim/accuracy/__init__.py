"""Keeps the error of a mesh out of a fit, and out of every analysis of it."""
