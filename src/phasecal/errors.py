"""The errors that users meet. Each names the input, the cause and the way out."""


class PhasecalError(Exception):
    """Base of every error that phasecal raises on purpose."""

    exit_status = 2


class InputError(PhasecalError):
    """An input or option cannot be used."""


class NoResultError(PhasecalError):
    """The input was read but gave no result."""

    exit_status = 1
