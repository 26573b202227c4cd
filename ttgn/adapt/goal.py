"""When a run has converged, and when it stops."""

from dataclasses import dataclass

from ttgn.adapt.method import Estimate
from ttgn.settings import Settings

# What a run aims for if it is told nothing: enough for a plot and for most measurements.
DEFAULT_ERROR_TOL = 1e-4
# The residual that a run of fixed rank aims for if it is told nothing.
DEFAULT_TOL = 1e-9
# A small residual can hide a large error. No run has converged with an estimate above both of these.
PLAINLY_WRONG, ERROR_OVER_TOL = 1e-2, 10.0


@dataclass(frozen=True)
class Goal:
    """Bounds on the estimate and on the residual. An `open_ended` run goes on past them while digits are cheap."""

    error_tol: float | None
    tol: float | None
    open_ended: bool = False

    @staticmethod
    def of(settings: Settings) -> "Goal":
        """In the strong form, where a fixed rank claims to know the solution's, and so the residual can vanish."""
        goal = Goal.on_error(settings)
        return Goal(None, DEFAULT_TOL) if goal.open_ended and settings.arch.rank != "auto" else goal

    @staticmethod
    def on_error(settings: Settings) -> "Goal":
        if settings.tol is None and settings.error_tol is None:
            return Goal(DEFAULT_ERROR_TOL, None, open_ended=True)
        return Goal(settings.error_tol, settings.tol)

    def is_met(self, estimate: Estimate) -> bool:
        if estimate.error is None or (self.error_tol is not None and estimate.error > self.error_tol):
            return False
        if self.tol is None:
            return True
        return estimate.residual <= self.tol and estimate.error <= max(PLAINLY_WRONG, ERROR_OVER_TOL * self.tol)
