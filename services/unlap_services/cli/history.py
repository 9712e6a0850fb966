"""Commands for history."""

from cyclopts import App


def register(app: App) -> None:
    pass
