"""A detector: the channels to run and the tests to run on them, chosen by name."""

import importlib
import inspect
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np

from loopmark.arrays import Array
from loopmark.detection import baselines
from loopmark.detection.baselines.thresholds.windows import Windowed
from loopmark.detection.challenge.test import Challenge, design_challenge
from loopmark.detection.evidence.balance.test import BalanceTest
from loopmark.detection.evidence.echo.hypotheses import ADRIFT, CLEAN, MESSY, best_hypothesis
from loopmark.detection.evidence.echo.shape import shaped_echo
from loopmark.detection.evidence.echo.test import EchoTest, log_threshold
from loopmark.detection.evidence.life.test import LifeTest, design_life
from loopmark.detection.evidence.noise.test import NoiseTest
from loopmark.detection.forgery import ForgeryTest
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Baseline, Options, Test
from loopmark.errors import LoopmarkError, suggest
from loopmark.model.model import Model
from loopmark.model.riccati import Predictor
from loopmark.watermark.shape import Watermark
from loopmark.workers import design_each

DEFAULT = "default"
SPOOFED_SHARE = 0.9  # of the false alarms; the echo test gains the most from a low threshold


@dataclass(frozen=True, eq=False)
class Detector:
    """The last test is the one of kind `anomaly`, which also answers for silent and absurd sensors."""

    name: str
    bank: FilterBank
    tests: tuple[Test, ...]
    max_silence: int
    life: LifeTest | None = None
    balance: BalanceTest | None = None  # where the model has loads with ranges
    challenge: Challenge | None = None  # where the watermark has a boost

    @property
    def echo(self) -> EchoTest:
        """The default detector's."""
        assert isinstance(self.tests[0], ForgeryTest)
        return self.tests[0].echo

    @property
    def scored(self) -> list[str]:
        """The names of the statistics that a scan records."""
        return ["spoofed", "anomaly", *["implausible"] * bool(self.balance)] if self.life else [self.name]


def available_tests() -> list[str]:
    modules = pkgutil.iter_modules(baselines.__path__)
    return [DEFAULT, *sorted(module.name for module in modules if not module.ispkg)]


def default_detector(
    model: Model,
    watermark: Watermark,
    channels: Sequence[Channel],
    echoes: Sequence[Array],
    controller: tuple[Predictor, Array, Array],
) -> Detector:
    """`controller` is the Kalman predictor, and the K and L of the built-in controller or of a stand-in."""
    root, interval = watermark.root, model.false_alarm_interval
    scaled = [watermark.boost * shaped_echo(echo, watermark) @ root for echo in echoes]
    old = watermark.recorded_power
    energy = [float(np.sum(echo**2)) for echo in scaled]
    heard = [c for c in range(len(echoes)) if energy[c] > 1e-14]
    if 0 not in heard:
        raise LoopmarkError(
            "The watermark is lost in the noise: its echo is under 1e-7 of the residual. Raise "
            "watermark.covariance, or check the units of plant.B and [noise]."
        )
    # The joint channel is the quickest when every sensor is forged, so it gets most of the budget.
    singles = len(heard) - 1
    wanted = []
    for c in heard:
        share = 0.3 / singles if c else 0.7 if singles else 1.0
        # A faint old watermark is hardly noise, so the clean hypothesis catches replays too. A loud
        # one leaves them to the others, which are slower and have more use for the budget. What counts is
        # how loud it is within its band.
        messy = 0.1 + 0.6 * min(watermark.narrowness * old * energy[c] / 3, 1.0)
        kinds = ((MESSY, 0.8 * messy), (ADRIFT, 0.2 * messy)) if c == 0 else ((ADRIFT, messy),)
        for forgery, part in ((CLEAN, 1 - messy), *kinds):
            threshold = log_threshold(interval / (SPOOFED_SHARE * share * part))
            assumed = replace(forgery, old_watermark=old * forgery.old_watermark)
            wanted.append(partial(best_hypothesis, c, scaled[c], assumed, model.gain_tolerance, threshold))
    hypotheses = design_each("Designing the tests", call, wanted, sum(model.plant.D.shape))
    # A second, slower hypothesis for a sensor that the watermark barely reaches would only cost time.
    hopeless = max(2_000, 8 * min(hypothesis.delay for hypothesis in hypotheses))
    hypotheses = [
        each for each in hypotheses if each.forgery == CLEAN or each.channel == 0 or each.delay < hopeless
    ]
    tracked = tuple(
        tuple(j for j in model.plant.actuators if c in heard and _reaches(channels, c, j))
        for c in range(len(channels))
    )
    bank = FilterBank(model.plant, watermark, tuple(channels), tracked, root.shape[1])
    life = design_life(model, bank, echoes, *controller)
    tests = (
        ForgeryTest(EchoTest(bank, tuple(hypotheses), model.gain_tolerance), life),
        NoiseTest(bank, controller[0], interval / (1 - SPOOFED_SHARE), model.max_silence),
    )
    balance = BalanceTest(model) if model.plant.loads else None
    challenge = design_challenge(life, echoes, *controller[1:]) if watermark.boost > 1 else None
    return Detector(DEFAULT, bank, tests, model.max_silence, life, balance, challenge)


def retimed(detector: Detector, model: Model) -> Detector:
    """The default detector of a model that differs from its own in `rehearsed` alone."""
    assert detector.life
    life = replace(detector.life, model=model)
    return replace(
        detector, life=life, challenge=detector.challenge and replace(detector.challenge, life=life)
    )


def _reaches(channels: Sequence[Channel], channel: int, actuator: int) -> bool:
    return bool(channels[channel].B[:, actuator].any() or channels[channel].D[:, actuator].any())


def baseline_detector(
    name: str, model: Model, watermark: Watermark, joint: Channel, lag: int, options: Options
) -> Detector:
    if name not in available_tests():
        raise LoopmarkError(f"There is no test {name!r}. {suggest(name, available_tests())}")
    module = importlib.import_module(f"{baselines.__name__}.{name}")
    own = (
        kind for _, kind in inspect.getmembers(module, inspect.isclass) if kind.__module__ == module.__name__
    )
    kind = next(kind for kind in own if issubclass(kind, Baseline))
    if options != Options() and not issubclass(kind, Windowed):
        raise LoopmarkError(f"The {name} test takes no window or alpha. Set false_alarm_interval instead.")
    rank = watermark.rank if kind.needs_watermark else 0
    bank = FilterBank(model.plant, watermark, (joint,), ((),), rank)
    test = kind(bank, lag, model.false_alarm_interval, options)
    return Detector(name, bank, (test,), model.max_silence)
