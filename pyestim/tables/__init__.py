"""Reads the tables that instruments and spreadsheets save."""

from pyestim.tables.reading import read_table

__all__ = ["read_table"]
