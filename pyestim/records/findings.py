"""What can be said of a fit, of a parameter, of a refit, and of one end of an interval."""

from dataclasses import dataclass

ESTIMATED, FIXED, AT_BOUND, UNDETERMINED = "estimated", "fixed", "at bound", "not identifiable"
OK, INTERRUPTED = "ok", "interrupted"
ILL_CONDITIONED = "ill_conditioned"
FOUND, OPEN, FAILED = "found", "open", "failed"


@dataclass(frozen=True)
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
        return f"{self.message} {self.remedy}".strip()
