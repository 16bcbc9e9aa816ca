"""Calling the user's function, and checking what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.detector import available_tests
from loopmark.errors import LoopmarkError
from loopmark.model.matrices import whole_number
from loopmark.runtime.recording import Recording
from loopmark.simulation.estimates import Calibration
from loopmark.simulation.python_controller import takes
from loopmark.simulation.user_errors import raised

_FORMS = (
    "A test is the name of a built-in one, or a function that takes one run and returns a score for each "
    "sample, or a class or function of no arguments that makes such a function."
)


@dataclass(eq=False, repr=False)
class Signals:
    """The run that your own test is given. Each array has one row a sample, and is yours to change.

    `y` has the readings as they were received, `u` the commands as they were applied, and `e` the watermark
    in those commands. A value that a log lacks is NaN. `residuals` are the whitened errors of the Kalman
    predictor, which are independent standard normals on a healthy plant. They are 0 for a missing reading and
    in manual, and close to 0 in the first few samples, which only locate the state. `level` is how many
    times louder than the quiet watermark `e` is, which is 1 without a `boost`.

    >>> def energy(run: loopmark.Signals):
    ...     return (run.residuals**2).sum(axis=1)
    """

    y: Array
    u: Array
    e: Array
    residuals: Array
    level: Array = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        return f"<Signals of {len(self.y):,} samples: y, u, e, residuals>"


class _NoWatermark(Exception):
    pass


class _Unwatermarked(Signals):
    def __getattribute__(self, name: str) -> Any:
        if name in ("e", "level"):
            raise _NoWatermark
        return super().__getattribute__(name)


Score = Callable[[Signals], Any]
TestLike = str | Score | Callable[[], Score]


@dataclass(frozen=True, eq=False)
class OwnTest:
    """The user's function or factory, with the `threshold` or the amount of calibration that they chose."""

    given: Callable[..., Any]
    name: str
    is_factory: bool
    threshold: float | None = None
    calibration_samples: int | None = None
    # By the length of the log, for one command that checks many logs with one design.
    calibrations: dict[int, Calibration] = field(default_factory=dict)

    def scores(self, run: Recording) -> Array:
        kind = _Unwatermarked if run.no_watermark else Signals
        signals = kind(run.y.copy(), run.u.copy(), run.e.copy(), run.residuals.copy(), run.level.copy())
        try:
            function = self.given() if self.is_factory else self.given
            result = function(signals) if callable(function) else None
        except _NoWatermark:
            raise LoopmarkError(f"The {self.name} test uses the watermark, but {run.no_watermark}") from None
        except (Exception, SystemExit) as error:
            raise LoopmarkError(f"The {self.name} test raised {raised(error)}") from error
        if not callable(function):
            raise LoopmarkError(f"The {self.name} test takes no run, and makes no function. {_FORMS}")
        return self._checked(result, len(run.y))

    def _checked(self, result: Any, count: int) -> Array:
        scores = _numbers(result)
        if scores is None:
            what = "nothing" if result is None else f"a {type(result).__name__} that is not real numbers"
            raise LoopmarkError(
                f"The {self.name} test returned {what}. Return an array with one score for each sample."
            )
        if scores.shape in ((count,), (count, 1)):
            return scores.reshape(count)
        cure = "Return one score for each sample."
        if scores.ndim == 2 and len(scores) == count:
            cure = "Combine the columns into one score, for instance with .sum(axis=1) or .max(axis=1)."
        elif scores.ndim == 1 and len(scores) > count:
            cure = f"Return one score for each sample. Of a full convolution, keep the first {count:,}."
        elif scores.ndim == 1:
            cure = "Return one score for each sample, with NaN for any at the start that have none yet."
        shape = f"an array of shape {scores.shape}" if scores.ndim else "one number"
        raise LoopmarkError(f"The {self.name} test returned {shape} for a run of {count:,} samples. {cure}")


def _numbers(result: Any) -> Array | None:
    try:
        if result is None or np.asarray(result).dtype.kind not in "biufO":
            return None
        if isinstance(result, np.ma.MaskedArray):
            return np.ma.filled(result.astype(float), np.nan)
        return np.asarray(result).astype(float)
    except (TypeError, ValueError, RuntimeError):
        return None


def chosen_test(
    test: TestLike | OwnTest,
    window: int | None = None,
    alpha: float | None = None,
    threshold: float | None = None,
    calibration_samples: float | None = None,
    name: str | None = None,
) -> str | OwnTest:
    """Check a user's arguments. A built-in test stays a name."""
    if isinstance(test, str) and (threshold is not None or calibration_samples is not None):
        raise LoopmarkError(
            f"The {test} test sets its own threshold. A threshold and calibration samples go with a test "
            "that you wrote, so leave them out."
        )
    if isinstance(test, str | OwnTest):
        return test
    inner = test.func if isinstance(test, partial) else test
    is_factory = isinstance(inner, type) or not takes(test, 1)
    if not callable(test) or (is_factory and not takes(test, 0)):
        raise LoopmarkError(f"This test cannot be called with one run. {_FORMS}")
    if window is not None or alpha is not None:
        raise LoopmarkError("Your own test takes no window or alpha. Set the false-alarm interval instead.")
    if threshold is not None:
        if not isinstance(threshold, Real) or not math.isfinite(threshold):
            raise LoopmarkError(f"The threshold must be a finite number, not {threshold!r}.")
        if calibration_samples is not None:
            raise LoopmarkError("A test with a threshold is not calibrated. Give only one of the two.")
        threshold = float(threshold)
    samples = None
    if calibration_samples is not None:
        samples = whole_number("The number of calibration samples", calibration_samples, 1)
    return OwnTest(test, name or _name(inner), is_factory, threshold, samples)


def _name(function: Any) -> str:
    """Never that of a built-in test, since results and reports tell the tests apart by name."""
    name = str(getattr(function, "__name__", type(function).__name__)).strip("_")
    return "custom" if not name.isidentifier() else f"custom_{name}" if name in available_tests() else name


def lapses(scores: Array) -> int:
    """How many scores are NaN, apart from those of a warm-up that ends."""
    absent = np.isnan(scores)
    return int(absent.sum() - absent.argmin()) if len(scores) else 0
