"""From peaks to amounts: signals, concentrations, ratios and fluxes, each with its uncertainty."""
