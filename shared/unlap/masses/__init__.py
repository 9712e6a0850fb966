"""Calibration, and precise masses against a reference."""
