"""This package holds the HTTP server and the state that the views read. See docs/developers/views.md."""
