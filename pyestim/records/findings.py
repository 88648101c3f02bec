"""What can be said of a fit, of a parameter, of a refit, and of one end of an interval."""

from dataclasses import dataclass

from pyestim.support.encoding import printable

ESTIMATED, FIXED, AT_BOUND, UNDETERMINED = "estimated", "fixed", "at bound", "not identifiable"
OK, INTERRUPTED = "ok", "interrupted"
ILL_CONDITIONED, PARTLY_LABELLED = "ill_conditioned", "partly_labelled"
INCONSISTENT_UNITS, TIED_BY_START = "inconsistent_units", "tied_by_start"
MESH_ERROR, MESH_UNCHECKED = "mesh_error", "mesh_unchecked"
# The kinds of finding in which the data contradict what the errors assume.
SERIAL, LACK_OF_FIT, SCATTER = "serial_correlation", "lack_of_fit", "scatter_varies"
OUTPUTS_DIFFER = "outputs_differ"
OUTLIER, RUNS_DIFFER, DUPLICATES = "outlier", "runs_differ", "duplicate_data"
POOR_FIT, POOR_LINEARISATION = "poor_fit", "poor_linearisation"
MEAN_AT_ZERO = "mean_at_zero"
DOUBTS = (
    *(SERIAL, LACK_OF_FIT, SCATTER, OUTPUTS_DIFFER, OUTLIER),
    *(RUNS_DIFFER, DUPLICATES, POOR_FIT, POOR_LINEARISATION, MEAN_AT_ZERO),
)
FOUND, OPEN, FAILED = "found", "open", "failed"


@dataclass(frozen=True, repr=False)
class Diagnostic:
    """One finding about a fit.

    Attributes:
        kind: What was found, such as "at_bound" or "not_identifiable". The manual lists them.
        message: The finding in words.
        remedy: What to do about it.
        parameters: The parameters or variables concerned.
        severity: "warning" if it puts the error bars in doubt, otherwise "note".
    """

    kind: str
    message: str
    remedy: str
    parameters: tuple[str, ...] = ()
    severity: str = "warning"

    def __str__(self) -> str:
        return printable(f"{self.message} {self.remedy}".strip())

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return printable(f"Diagnostic({given})")
