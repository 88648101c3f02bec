"""How well the parameters are known: profiles, regions, tests and resamples."""
