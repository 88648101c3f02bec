"""Minimises a likelihood whose noise is estimated along with the parameters."""
