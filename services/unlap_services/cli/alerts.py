"""Commands for alerts."""

from cyclopts import App


def register(app: App) -> None:
    pass
