"""The errors of the bus."""

from unlap.model.errors import InputError, UnlapError


class BusError(UnlapError):
    """The bus is away, full, or has lost its data. Trying again later may work."""


class RefusedError(BusError):
    """The server answered a command with an error, so the reply was not merely lost."""


class UnfitError(InputError):
    """The address names a server that can never serve as the bus, such as one that is too old."""
