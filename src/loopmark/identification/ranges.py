"""The ranges of an identified model's loads: from a history, from the engineer's word, or else a guess.

A history's range is widened by 15% of its width at each end. A guess is at least a quarter of each
actuator's span, half its usual value, and ten times its spread in the log. A sensor that repeats another
gets a narrow range in every case.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.evidence.balance.test import BalanceTest
from loopmark.errors import LoopmarkError, suggest
from loopmark.identification.history.reading import History, survey_history
from loopmark.identification.history.survey import Survey
from loopmark.identification.loads import Loads
from loopmark.identification.record import Record
from loopmark.identification.regression import unexplained
from loopmark.logs.signals import Timeline
from loopmark.model.file import build_model
from loopmark.model.loads import read_range

_HEADROOM = 0.15  # of a range that was seen is added at each end, for loads a little beyond any so far
# The guess for an actuator's load: this many times its spread in the log, or half its usual value if that is
# more, and from a quarter of its span to all of it.
_GUESS = 10.0
_EXCURSION = 50.0  # times its spread in the log: the furthest that a reading is expected to go
_SURER = 1.5  # times the 95% doubt of a weight
_BLOCK = 16  # samples over which a difference is averaged, to see whether it is plain noise

Words = dict[int, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Ranges:
    """`ends` is [load, end], and so is `usual`, which is as far as the loads went in the log itself.

    `survey` is of the history, or else of the log.
    """

    ends: Array
    usual: Array
    survey: Survey
    history: History | None
    notes: list[str]


def read_words(given: Mapping[str, Any] | None, record: Record) -> Words:
    """The load's range for each signal that is named. A load moves an input's steady value the other way."""
    if not isinstance(given, Mapping | None):
        raise LoopmarkError(f'load_range is a table by name, such as {{"{record.inputs[0]}": 10}}.')
    names, words = record.inputs + record.outputs, {}
    for name, value in (given or {}).items():
        if name not in names:
            raise LoopmarkError(
                f"The load range names {name!r}, which is not a signal. {suggest(str(name), names)}"
            )
        low, high = read_range(f"The load range of {name}", value, "{},{}")
        words[names.index(name)] = (-high, -low) if name in record.inputs else (low, high)
    return words


def set_ranges(
    loads: Loads,
    record: Record,
    tables: dict[str, Any],
    words: Words,
    history: Timeline | None,
    period: float | None,
) -> Ranges:
    """`tables` is the model without its loads."""
    q, names, signals = len(record.inputs), record.inputs + record.outputs, np.array(loads.signals)
    offsets, of_inputs = signals >= q, _guesses(record, tables)
    excursions = _excursions(loads, record, of_inputs)
    # An offset's weights are not known exactly, so it moves when the readings do.
    slack = _SURER * (loads.doubt[:, q:] @ excursions + loads.doubt[:, :q] @ of_inputs) * offsets
    spare = np.array([k >= q and _is_spare(record, k - q) for k in signals])
    guessed = slack + np.append(of_inputs, excursions)[signals] * ~spare
    ends = np.outer(
        np.maximum(guessed, 1e-9 * np.append(record.input_scale, record.output_scale)[signals]), (-1, 1)
    )
    test = BalanceTest(build_model(tables | {"disturbance": loads.tables(record, ends)}))
    survey = _survey_log(test, record)
    shown, said = np.nan_to_num(survey.ranges()), _said(loads, words)
    told, found = np.isin(signals, list(words)), None
    notes: list[str] = []
    if history:
        far = np.append(excursions, of_inputs)
        found, notes = survey_history(
            history, test, record, period, far, np.append(of_inputs, excursions)[signals]
        )
        ends, survey = _padded(_union(found.ranges, shown)), found.survey
        ends += np.outer(_beyond(loads, found, ends, excursions) * offsets, (-1, 1))
        ends = _union(ends, said) if words else ends
    else:
        # The engineer's word leaves no other load, except on actuators that it does not speak of.
        guessing = ~told & ~(offsets & bool(words))
        ends = np.where(guessing[:, None], _union(ends, 3 * shown), np.outer(slack * ~told, (-1, 1))) + said
        ends = np.where(told[:, None], ends, _union(ends, _padded(shown)))
        notes += _guess_notes([names[k] for k in signals[guessing]], record.inputs[0])
        notes += [
            f"The log itself shows a load on {names[signals[g]]} beyond the range that was given, so expect "
            "false `implausible` alarms. Widen it."
            for g in np.flatnonzero(told & (_union(ends, shown) != ends).any(axis=1))
        ]
    least = test.estimator.spread[: len(ends)] / 2
    ends = _union(ends, ends.mean(axis=1, keepdims=True) + np.outer(least * ~told, (-1, 1)))
    usual = shown + np.outer(least / 10, (-1, 1))
    ends, usual = (np.array([_rounded(*each) for each in rows]) for rows in (ends, usual))
    return Ranges(ends, usual, survey, found, notes)


def _guesses(record: Record, tables: dict[str, Any]) -> Array:
    plant = tables["plant"]
    span = np.broadcast_to(
        plant.get("input_max", np.inf) - plant.get("input_min", -np.inf), len(record.inputs)
    )
    guess = np.maximum(_GUESS * record.input_scale, np.abs(plant["input_offset"]) / 2)
    return np.clip(guess, np.where(np.isfinite(span), span / 4, 0.0), span)


def _excursions(loads: Loads, record: Record, of_inputs: Array) -> Array:
    """How far each reading may be taken, by set-points or by loads."""
    of_u, of_y = np.split(loads.weights, [len(record.inputs)], axis=1)
    gains = np.linalg.lstsq(of_y * record.output_scale, of_u)[0]
    return np.clip(np.abs(gains) @ of_inputs, _GUESS, _EXCURSION) * record.output_scale


def _beyond(loads: Loads, history: History, ends: Array, excursions: Array) -> Array:
    """What errors of the weights can add when the readings go further than they did in the history.

    No error is larger than the range that they were seen in allows.
    """
    spans = history.spans[: len(excursions)]
    seen = np.outer(ends[:, 1] - ends[:, 0], 1 / np.maximum(spans, 1e-300))
    errors = np.minimum(_SURER * loads.doubt[:, -len(spans) :], seen)
    return errors @ (excursions - spans / 2).clip(min=0)


def _is_spare(record: Record, sensor: int) -> bool:
    """Whether it measures what the others do: they account for all of it but plain noise, and it is more."""
    y = record.y[record.valid]
    y = y[: len(y) // _BLOCK * _BLOCK] - y.mean(axis=0)
    rest = unexplained(np.delete(y, sensor, axis=1), y[:, [sensor]])

    def slow(signal: Array) -> float:
        return float(_BLOCK * np.var(signal.reshape(-1, _BLOCK).mean(axis=1)))

    return slow(rest) < 3 * np.var(rest) and slow(y[:, sensor]) > 10 * slow(rest)


def _survey_log(test: BalanceTest, record: Record) -> Survey:
    survey, seen = Survey(test, 1), record.valid[:, None] & (True if record.seen is None else record.seen)
    y = np.where(seen, record.output_mean + record.output_scale * record.y, np.nan)
    survey.add(0, np.hstack([y, record.input_mean + record.input_scale * record.u]), np.zeros(len(y)))
    return survey


def _said(loads: Loads, words: Words) -> Array:
    """A load on a signal that has none of its own is shared out among those that do."""
    ends = np.zeros((len(loads.signals), 2))
    inputs = loads.weights.shape[1] - len(ends)
    for k, own in words.items():
        ends += np.sort(np.outer(loads.weights[:, k] * (-1 if k < inputs else 1), own), axis=1)
    return ends


def _union(a: Array, b: Array) -> Array:
    return np.column_stack([np.minimum(a[:, 0], b[:, 0]), np.maximum(a[:, 1], b[:, 1])])


def _padded(ends: Array) -> Array:
    return ends + _HEADROOM * np.outer(ends[:, 1] - ends[:, 0], (-1, 1))


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Outwards, to about three digits of the width."""
    digits = 2 - math.floor(math.log10(high - low))
    unit = 10.0**-digits
    return round(math.floor(low / unit + 1e-6) * unit, digits), round(
        math.ceil(high / unit - 1e-6) * unit, digits
    )


def _guess_notes(names: list[str], example: str) -> list[str]:
    return [
        f"The range of the loads on {', '.join(names)} is a generous guess, and max_error rests on it. To "
        f"tighten it, give --history with a long, ordinary record of the plant, or say how far loads move "
        f"an input's steady value, as in --load-range {example}=10."
    ] * bool(names)
