"""The live page and the HTTP routes. Their Python names are not public API."""
