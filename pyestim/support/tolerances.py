"""Relative tolerances that several modules share. One that a single module needs is kept there."""

# What a sum or a factorisation leaves of a derivative, a variance or an eigenvalue that is zero.
LAST_DIGITS = 1e-14
# By how much the predictions differ between two evaluations, against the length of the data.
PREDICTION_ROUND_OFF = 1e-13
# Between two ways to compute a number, as by parsing it, converting its units or summing terms.
ROUND_OFF = 1e-12
# The smallest scaled eigenvalue at which a Hessian is safe to step with.
CONVEX = 1e-11
# What a converged solve leaves of an equation, and so of a state or a prediction.
SOLVER_ERROR = 1e-9
# A singular value of scaled gradients that are one, as IPOPT leaves them rougher than round-off.
DEPENDENT = 1e-9
# Of the spacing of a model's points: a look-up by time fails that near to its keys.
HAIR = 1e-9
# Of the states at a trial point. Linearising there corrects them once more.
TRIAL_ACCURACY = 1e-8
# About as near to a bound as IPOPT's barrier lets a variable come.
ON_BOUND = 1e-7
# Of the end of an interval, which is more digits than are printed.
END_PRECISION = 1e-7
# Data with less noise than this have none, as they were computed. It then stands in for σ.
NOISELESS = 1e-6
# The error that IPOPT's barrier and tolerance leave in an objective.
SAME_OBJECTIVE = 1e-6
# The share of a null vector from which a variable or an equation counts as part of it.
TAKES_PART = 1e-6
