"""The errors that commands show as one line, without a traceback."""


class FairhopError(Exception):
    """Something failed while running."""

    exit_code = 1


class InputError(FairhopError):
    """A file, flag or request is wrong. The message names the cause and the place."""

    exit_code = 2
