"""This package names the isobars of one spectrum at a known lap count. See docs/theory/isobars.md.

The prior's weights are rules of thumb. benchmarks/isobars.py checks the probabilities that follow from them
on simulated spectra whose species are chosen by other rules.
"""
