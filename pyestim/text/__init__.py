"""Headings, paragraphs and tables that show themselves as text or as HTML."""
