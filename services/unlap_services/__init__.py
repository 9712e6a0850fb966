"""The services and the command line. Their Python names are not public API."""
