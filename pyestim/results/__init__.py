"""The immutable results of analyses. They hold data, and no model."""
