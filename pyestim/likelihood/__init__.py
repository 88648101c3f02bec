"""Scores predictions against data: noise models and priors. It knows no equations."""
