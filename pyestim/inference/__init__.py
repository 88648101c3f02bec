"""One module per statistical method, each a function of an estimate."""
