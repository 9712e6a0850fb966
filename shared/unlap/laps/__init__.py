"""Turns the peaks of a cycle into ions, each with its laps and m/z. Start reading at assign.py.

"Eq. n" refers to docs/theory/assignment.md. A constant that names no source is our choice, checked on
simulated spectra.
"""
