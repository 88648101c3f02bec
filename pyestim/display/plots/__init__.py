"""The figures. Only this package and the report import matplotlib."""
