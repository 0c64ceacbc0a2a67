"""The errors that a user can meet."""


class InputError(ValueError):
    """The molecule, method, option or file cannot be used as given."""


class ConvergenceError(RuntimeError):
    """The propagation found no stable solution."""

    def __init__(self, message: str, steps: int) -> None:
        super().__init__(message)
        self.steps = steps


class FailedCheck(ConvergenceError):
    """A result breaks an identity that it must meet, so it is not given."""

    def __init__(self, what: str, steps: int = 0) -> None:
        super().__init__(f"a self-check failed: {what}. Please report this input.", steps)


class Runaway(Exception):
    """A step blew up. The sampled route catches this, and tries again with more care."""


class NoAnalyticGradient(InputError):
    """Its text is the reason. The caller falls back on differences."""
