"""The errors that users see as a plain message."""


class UnlapError(Exception):
    """Something that the user can put right. The message says what."""


class InputError(UnlapError, ValueError):
    """A file, key or argument is wrong. The message names the place and the cause."""
