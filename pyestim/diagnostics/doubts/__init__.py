"""Checks of what the errors assume. Each speaks only if a pattern is significant and matters."""
