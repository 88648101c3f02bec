"""Gets rows from the rules of a model at any times, and audits them with plain numbers."""
