"""The statistical methods. Each is a function of an estimate, and returns plain data."""
