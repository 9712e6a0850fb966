"""The nouns of the field: instrument, flight law, ion formula, spectrum, peaks and assignment."""
