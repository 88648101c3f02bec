"""An objective at its minimum: its information, its covariances and its refits."""
