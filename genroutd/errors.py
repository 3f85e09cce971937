"""The two failures that users see as a message and an exit status, never as a traceback."""


class GenroutdError(Exception):
    """An operation or a check failed."""

    exit_status = 1


class InputError(GenroutdError, ValueError):
    """Bad usage or input. The message names the file, line or key."""

    exit_status = 2
