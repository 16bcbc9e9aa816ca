"""The tables of proof of life for the C code, taken from the structs that the Python kernels run."""

from types import SimpleNamespace
from typing import Any

from loopmark.detection.evidence.life import bets, changes, comparison, gaps, learning, payoff, proof, signals
from loopmark.detection.evidence.sensors import Life
from loopmark.errors import LoopmarkError
from loopmark.export.pool import Pool


def life_tables(life: Life) -> dict[str, Any]:
    if not life.sensors:
        raise LoopmarkError(
            "The watermark is too faint for any sensor to prove itself live. Raise watermark.covariance."
        )
    numbers, floats, memory, rows = Pool(), Pool(), 0, []
    for sensor in life.sensors:
        s, b, c, n = sensor.signals, sensor.bets, sensor.comparison, sensor.learning
        first = numbers.add([*s.poles, *s.mix, *s.axis, *s.importance])
        places = s.sensor, s.row, s.pitch, s.actuators
        sizes = *places, b.horizon, b.taps, c.lags, c.earliest, c.latest, s.depth
        lengths = n.least, sensor.usual_age, int(sensor.usual_lag), sensor.limit
        rates = (
            b.follow,
            b.forget,
            b.rate,
            b.decay,
            b.threshold,
            c.follow,
            c.effect_weight,
            n.growth,
            n.patience,
            sensor.gaps.steady,
        )
        pooled = first, floats.add([*b.proved, *sensor.gaps.chance.ravel(), *c.template]), memory
        rows.append((*sizes, *pooled, *lengths, s.scale, float(b.shares[0]), b.usual_noise, *rates))
        memory += len(s.history) * (s.depth + signals.ROUND) + 2 * (b.taps + n.size + len(c.recent)) + c.lags
    return {
        "life": SimpleNamespace(
            bets=bets,
            changes=changes,
            comparison=comparison,
            gaps=gaps,
            learning=learning,
            payoff=payoff,
            proof=proof,
            signals=signals,
        ),
        "sensors": rows,
        "life_numbers": numbers.values,
        "life_floats": floats.values,
        "life_memory": memory,
        "most_lags": max(each.comparison.lags for each in life.sensors),
        "automatic": life.automatic,
        "exempt": life.exempt,
        # These are the same for every sensor.
        "kept_by_memory": sensor.gaps.kept,
        "goal": sensor.proof.goal,
        "spacing": sensor.proof.spacing,
        "batch_goal": n.goal,
        "change_tolerance": c.tolerance,
        "change_threshold": c.threshold,
    }
