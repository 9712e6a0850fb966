"""From a spectrum to its peaks."""
