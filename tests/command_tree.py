"""Every command of `unlap`, for tests and benchmarks that must leave none out."""

from collections.abc import Iterator

from cyclopts import App


def commands(group: App, *words: str) -> Iterator[tuple[str, ...]]:
    yield words
    for name in group:
        if not name.startswith("-"):
            yield from commands(group[name], *words, name)
