"""What can go wrong on the user's side. Failures of the protocol are in `crypto.errors`."""


class InputError(ValueError):
    """A table or a setting is wrong. The text may quote a cell, so it must stay at the site."""


class ImputationWarning(UserWarning):
    """The result stands, but there is something to know about it."""


class ConvergenceWarning(ImputationWarning):
    """The fit stopped at `max_iter`."""
