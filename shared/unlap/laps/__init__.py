"""From the peaks of a cycle to ions, each with its laps and m/z."""
