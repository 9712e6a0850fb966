"""This package turns the cycles behind a chromatograph into one area for each gas and injection.

See docs/how-to/injections.md.
"""
