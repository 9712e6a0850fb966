"""Computes concentrations and ratios from an instrument's signals and the runs of its standard and blank."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from unlap.config.instrument import Instrument
from unlap.config.monitoring import SIGNAL_RATIO, Interference, Standard
from unlap.model.arrays import Ints
from unlap.model.signals import ABSENT, Signals
from unlap.quantify.blanks import Blanks
from unlap.quantify.channels import certified, channels, needed_targets
from unlap.quantify.concentration import against_standards
from unlap.quantify.estimate import Estimate
from unlap.quantify.interferences import corrected
from unlap.quantify.ratios import signal_ratios
from unlap.quantify.response import CalibrationPoint, ResponseCurve, fit_response, through_responses
from unlap.quantify.standards import Standards, pair

_FIELDS = [field.name for field in fields(Estimate)]


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class AmountTable(Estimate):
    """This is a finished estimate, with NaN for a gap. `flag` says why it is one, or is in doubt."""

    status: Ints
    flag: NDArray[np.str_]


@dataclass(frozen=True, slots=True, eq=False)
class StandardRun:
    """A run keeps the [standard] that was in force as `gas`, so a new cylinder does not rewrite the past.

    Its check may have found a `step` in sensitivity since the run before, and that it was `abrupt`.
    """

    signals: Signals
    gas: Standard | None
    step: bool = False
    abrupt: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class OtherRun:
    """A run of the further standard `name`, with what its cycles read as against the main standard."""

    name: str
    gas: Standard
    apparent: AmountTable


class Quantifier:
    """Quantifies the cycles between two runs, from some runs before them and the next if that has come.

    `failed` says that the last run of the standard before them is not among these, since it failed its check.
    """

    def __init__(
        self,
        instrument: Instrument,
        standards: Sequence[StandardRun],
        blanks: Sequence[Signals],
        failed: bool = False,
        others: Sequence[OtherRun] = (),
    ) -> None:
        self.channels, self._gas = channels(instrument), instrument.standard
        self._standards, self._blanks = standards, blanks
        self._failed = failed
        self._names = names = needed_targets(self.channels)
        self._target = np.array([names.index(channel.target) for channel in self.channels])
        references = [channel.reference for channel in self.channels]
        self._reference = np.array([names.index(name) if name else -1 for name in references])
        self._in_blank = instrument.blank.contains if instrument.blank else ()
        self._is_ratio = np.array([channel.quantity == "ratio" for channel in self.channels])
        self._plain = self._is_ratio & np.array([channel.unit == SIGNAL_RATIO for channel in self.channels])
        self._interferences = tuple(
            one for one in instrument.interferences if one.target in names and one.source in names
        )
        self._responses = [self._response(i, others) for i in range(len(self.channels))]
        self._prepared: dict[object, tuple[Blanks, Standards | None]] = {}

    def amounts(self, signals: Signals) -> AmountTable:
        signals = signals.arranged(self._names, signals.conditions)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = self._with_interferences(signals)
            if any(self._responses):
                found = through_responses(found, self._responses)
            gap = ~np.isfinite(found.value + found.sigma)
        divided = self._reference >= 0
        status = np.maximum(signals.status[:, self._target], signals.status[:, self._reference] * divided)
        gap |= status >= ABSENT
        in_step = found.in_step & ~gap
        gap |= in_step
        saturated = signals.saturated[:, self._target] | (signals.saturated[:, self._reference] & divided)
        flags = {
            "step": in_step,
            "uncalibrated": gap & found.uncalibrated,
            "saturated": gap & saturated,
            "no reference": gap & divided & np.isnan(signals.value[:, self._reference]).all(axis=2),
            "": gap,
            "inconsistent": found.inconsistent,
            "below limit": found.value < found.limit,
            "standard failed": np.broadcast_to(self._failed & ~self._plain, gap.shape),
            "provisional": np.broadcast_to(found.provisional, gap.shape),
        }
        table = {name: np.broadcast_to(getattr(found, name), gap.shape) for name in _FIELDS}
        table["value"], table["sigma"] = np.where(gap, np.nan, [found.value, found.sigma])
        table["limit"] = np.where(np.isfinite(found.limit), found.limit, np.nan)
        return AmountTable(**table, status=status, flag=np.select(list(flags.values()), list(flags), ""))

    def _response(self, i: int, others: Sequence[OtherRun]) -> ResponseCurve | None:
        """Fit a concentration's response through the further standards, the main one and the blank."""
        channel, gas = self.channels[i], self._gas
        if gas is None or not others or channel.quantity == "ratio":
            return None
        by_cylinder: dict[tuple[str, float], list[tuple[float, float]]] = {}
        for run in others:
            value, sigma, noise = (
                part[:, i] for part in (run.apparent.value, run.apparent.sigma, run.apparent.noise)
            )
            if (known := np.isfinite(value)).any() and (amount := certified(channel, run.gas, gas)) > 0:
                mean = float(value[known].mean())
                variance = np.mean((sigma**2 - noise**2 * (1 - 1 / known.sum()))[known])
                # The main standard's certificate is the error of its own point.
                variance = max(float(variance) - (mean * gas.uncertainty) ** 2, 0.0)
                by_cylinder.setdefault((run.name, amount), []).append((mean, variance))
        points = []
        for (_, amount), runs in by_cylinder.items():
            mean, variance = np.mean(runs, axis=0)
            points.append(
                CalibrationPoint(
                    mean, amount, np.hypot(np.sqrt(variance / len(runs)), amount * gas.uncertainty)
                )
            )
        if not points:
            return None
        main = certified(channel, gas, gas)
        points.append(CalibrationPoint(main, main, main * gas.uncertainty))
        if self._blanks and channel.target not in self._in_blank:
            points.append(CalibrationPoint(0.0, 0.0, 0.0))  # its own error is in the amounts already
        return fit_response(points)

    def _with_interferences(self, signals: Signals) -> Estimate:
        """Estimate again with each share one standard deviation higher, since its error partly cancels."""
        known = self._interferences
        found = self._estimate(signals, known)
        for i, one in enumerate(known):
            higher = one.model_copy(update={"share": one.share * (1 + one.uncertainty)})
            shift = self._estimate(signals, (*known[:i], higher, *known[i + 1 :])).value - found.value
            found = replace(found, sigma=np.hypot(found.sigma, np.nan_to_num(shift)))
        return found

    def _estimate(self, signals: Signals, interferences: tuple[Interference, ...]) -> Estimate:
        if (key := (signals.conditions, interferences)) not in self._prepared:
            self._prepared[key] = self._prepare(*key)
        blanks, standards = self._prepared[key]
        signals = corrected(signals, interferences)
        blank = blanks.at(signals)
        if standards is not None and self._gas is not None:
            found = against_standards(signals, blank, standards, self._is_ratio, self._gas.uncertainty)
        else:
            nothing = np.full((len(signals), len(self.channels)), np.nan)
            found = Estimate(nothing, nothing, nothing, nothing, nothing > 0, uncalibrated=True)
        if not self._plain.any():
            return found
        plain = signal_ratios(signals, blank, self._target, self._reference)
        return Estimate(
            **{name: np.where(self._plain, getattr(plain, name), getattr(found, name)) for name in _FIELDS}
        )

    def _prepare(
        self, conditions: tuple[str, ...], interferences: Sequence[Interference]
    ) -> tuple[Blanks, Standards | None]:
        def ready(run: Signals) -> Signals:
            return corrected(run.arranged(self._names, conditions), interferences)

        free = tuple(name for name in self._names if name not in self._in_blank)
        blanks = Blanks(
            [ready(run).arranged(free, conditions).arranged(self._names, conditions) for run in self._blanks]
        )
        if not self._standards or self._gas is None:
            return blanks, None
        runs = [ready(run.signals) for run in self._standards]
        gases = [run.gas for run in self._standards]
        amounts = [[certified(channel, gas, self._gas) for channel in self.channels] for gas in gases]
        pairs = pair(self._target, self._reference, runs)
        steps = np.array([(run.step, run.abrupt) for run in self._standards]).T
        return blanks, Standards(runs, np.array(amounts), pairs, self._gas.drift_per_hour, *steps)
