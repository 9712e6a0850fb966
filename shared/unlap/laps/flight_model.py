"""Holds the flight law together with a real analyzer's departures from it (Eq. 2):

    tof = t0 + (1 + eps_c) * [(a + n b + delta_n) * sqrt(m/z) + edge(phase)] + kappa * intensity

Each departure comes with the variance that is left in it, which widens the search's tolerance.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from unlap.config.instrument import Analyzer
from unlap.laps.tuning import Tuning
from unlap.laps.window import PHASES, Window, prior_window
from unlap.model.arrays import Floats, Ints
from unlap.model.law import FlightLaw

MAX_PATH_ROWS = 20_000  # lap counts beyond this share the last row of the path's table
_EDGE_DECAYS = (0.03, 0.08)  # in laps; these exponentials, and a straight and a squared ramp of the
_EDGE_REACHES = (0.2, 0.3)  # lengths here, span the edge in Fig. 3 of Schury et al. (2014)


@dataclass(frozen=True, slots=True, eq=False)
class HeldOut:
    """What the fit predicts for each fitted peak when that peak's ion is left out of it.

    An ion is judged by this, since any ion agrees with a model that was fitted to it. `shift_us` is added to
    the peak's residual, and `variance` replaces the model's, where the peak is taken with this `lap`.
    """

    peak: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    lap: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    shift_us: Floats = field(default_factory=lambda: np.zeros(0))
    variance: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, slots=True, eq=False)
class FlightModel:
    """The terms of Eq. 2 as the search uses them: tabulated, with the variance that is left in each.

    `eps` has a row for each condition, `delta_us` for each lap count, `edge_us` for each of PHASES, and
    `peak_delay_us`, which is kappa * intensity, for each peak. `noise_factor` multiplies the peaks' stated
    errors.
    """

    law: FlightLaw
    window: Window
    eps: Floats
    condition_variance: Floats
    delta_us: Floats
    delta_variance: Floats
    edge_us: Floats
    edge_variance: Floats
    peak_delay_us: Floats | float = 0.0
    noise_factor: float = 1.0
    held_out: HeldOut = field(default_factory=HeldOut)


def file_model(analyzer: Analyzer, conditions: int, max_lap: int, tuning: Tuning) -> FlightModel:
    """Return the model of an analyzer that does just what its instrument file says."""
    delta_us, edge_us = np.zeros(min(max_lap + 3, MAX_PATH_ROWS)), np.zeros(PHASES.size)
    for lap, ns in analyzer.path_ns or ():
        if 0 < lap < delta_us.size - 1:
            delta_us[lap] = ns * 1e-3
    if analyzer.edge_ns and analyzer.edge_fraction:
        past_edge = (PHASES - analyzer.dead_fraction).clip(0)
        edge_us = analyzer.edge_ns * 1e-3 * np.exp(-past_edge / analyzer.edge_fraction)
    window, eps = prior_window(analyzer.dead_fraction, tuning.exit_sigma, True), np.zeros(conditions)
    return FlightModel(analyzer.law, window, eps, eps, delta_us, 0 * delta_us, edge_us, 0 * edge_us)


def with_usual_errors(model: FlightModel, flights_us: Floats, width_us: float, tuning: Tuning) -> FlightModel:
    """Return the model with the tolerance that a real analyzer usually needs, before anything is learnt."""
    window = prior_window(model.law.dead_fraction, tuning.exit_sigma, False)
    t0_lever = 1 - flights_us / flights_us.mean()
    return replace(
        model,
        window=window,
        condition_variance=(tuning.condition_ppm * 1e-6 * flights_us) ** 2
        + (tuning.t0_ns * 1e-3 * t0_lever) ** 2,
        delta_variance=np.where(np.arange(model.delta_us.size) > 0, (tuning.path_ns * 1e-3) ** 2, 0.0),
        edge_variance=(tuning.edge_widths * width_us) ** 2 * (edge_shapes(window)[:-1] ** 2).sum(axis=1),
    )


@lru_cache(maxsize=4)
def edge_shapes(window: Window) -> Floats:
    """Return curves over PHASES whose sums describe any smooth shift that fades within a third of a lap.

    A last row of zeros is that of FREE_ROW.
    """
    past_edge = np.append((PHASES - window.opens).clip(0), np.inf)
    decays = [np.exp(-past_edge / decay) for decay in _EDGE_DECAYS]
    ramps = [(1 - past_edge / reach).clip(0) ** power for power, reach in enumerate(_EDGE_REACHES, 1)]
    return np.column_stack(decays + ramps)
