"""The bridge: acquisitions from a source onto the bus."""
