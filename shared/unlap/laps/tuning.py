"""Holds the constants of the assignment that matter most, in one record, each with its origin.

"Measured" constants come from the table of real analyzers in docs/theory/assignment.md. "Simulated" ones
were chosen on simulated samples. benchmarks/tuning.py sets each to a contrary value and shows what is then
lost.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The likelihood of one peak (likelihood.py, tables.py).
    gate: float = 4.5
    """No peak is matched further off than so many sigmas. A normal error exceeds this once in 150,000."""
    outlier_fraction: float = 0.03
    """This share of errors is twice as wide as stated. Simulated: unresolved neighbours cause such tails."""
    intensity_outlier: float = 0.005
    """The least factor that a peak's intensity can give, so that one bad area costs no ion. Simulated."""
    intensity_scatter: float = 0.4
    """An ion's log intensity differs by this between conditions, until the cycle shows better. Simulated."""
    miss_rate: float = 0.02
    """So often an ion that should show does not, until the cycle shows better. Simulated."""
    local_density_share: float = 0.8
    """This share of the density of chance peaks follows a peak's neighbours, since peaks crowd. Simulated."""

    # Blends: peaks under which several ions lie (likelihood.py, intensities.py).
    merge_widths: float = 1.05
    """Ions closer than so many widths give one peak. Two equal Gaussians part at 0.85, and unequal later."""
    flank_chance: float = 0.1
    """The chance that an ion further off is still lost in a taller peak's flank. Simulated."""
    minor_share: float = 0.35
    """Known ions that make less than this share of a peak leave the peak to another ion. Simulated."""

    # The search and the belief propagation (search.py, belief_propagation.py, decoys.py, learn.py).
    min_weight: float = 1e-3
    """A hypothesis with lower odds is dropped. Simulated: lower ones only cost time."""
    defect_share: float = 0.8
    """At most this share of new ions has a mass defect like those of the sure ions. Simulated."""
    error_margin: float = 2.5
    """The model's error probabilities are right on average, and this makes their sum a bound. Simulated."""
    likely: float = 0.7
    """Ions above this probability teach the model. Simulated."""
    sure: float = 0.97
    """Ions above this probability count as known. Simulated."""
    min_explained: float = 0.2
    """Ions that explain a smaller share of the peaks may be chance, and teach nothing. Simulated."""
    max_rounds: int = 6
    """The search is repeated with what was learnt at most so often. Simulated: it settles by then."""

    # What a real analyzer usually does, as priors (flight_model.py, terms.py, window.py).
    condition_ppm: float = 6.0
    """The scale of one condition differs from the others' by this. Measured: 2.7 ppm within one run."""
    t0_ns: float = 20.0
    """The usual error of t0. The fit follows far larger ones, since it learns the prior's width."""
    zeta: float = 5e-4
    """The usual error of a / b: that of t0 over a period of some tens of microseconds."""
    path_ns: float = 0.7
    """The rms error of a lap count's path, per sqrt(m/z). Measured: 6 ns at m/z 41 (Schury et al. 2014)."""
    edge_widths: float = 1.0
    """The size of each term of the dead zone's soft edge. Measured: 1 to 3 widths in all."""
    space_charge_widths: float = 0.5
    """The delay of the cycle's strongest peak. A guess: 5 ns for 10,000 ions."""
    exit_sigma: float = 0.04
    """The error of exit_fraction on an analyzer that departs from its file. A guess: up to 0.05."""
    dead_shift_widths: float = 0.7
    """An ion that survives the switching field is shifted by this. Measured: Ar+ in Hondo & Toyoda 2021."""

    # The fit of the departures (regression.py, departures.py).
    outlier_sigmas: float = 2.5
    """A peak further from the fit than this loses weight. It is the usual bound of robust regression."""
    prior_weight: float = 0.3
    """The usual size of a departure counts as so many measurements of it. Simulated."""
    max_waves: int = 3
    """So many waves may describe the path. A mismatched beam oscillates in two planes and in energy."""

    # Alignment of conditions that disagree (align.py).
    align_peaks: int = 30
    """So many of each condition's strongest peaks vote. Simulated: chance votes grow as the cube."""
    align_odds: float = 100.0
    """An alignment is tried only at these odds against chance, so unrelated spectra pass once in 100."""

    # Detector echoes (echoes.py).
    echo_jitter_widths: float = 0.2
    """An echo's delay scatters by this, beyond the counting errors. Simulated."""
    echo_scatter: float = 0.25
    """An echo's log ratio to its parent scatters by this. Measured: 0.7 to 2% on one JYFLTRAP spectrum."""
    echo_log_odds: float = 9.0
    """The evidence that each condition must give for an echo: about that of three parents. Simulated."""

    # The scale (scale.py, measure.py).
    scale_ppm: float = 30.0
    """The uncertainty of an unchecked calibration, in flight time. Measured: drifts of 2 to 60 ppm."""
    whole_mass_crowding: float = 4.0
    """Ions lie within about a quarter of each mass unit, so they meet a target by chance this much more."""
    pattern_odds: float = 99.0
    """A scale is taken only at these odds against every other scale."""


TUNING = Tuning()
