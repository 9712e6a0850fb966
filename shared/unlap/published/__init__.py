"""The papers' own methods, small enough to check by hand. One module for each paper."""
