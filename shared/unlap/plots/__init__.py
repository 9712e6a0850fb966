"""Bokeh figures that the dashboard and --plot share."""
