"""An identified plant in an engineer's terms."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from loopmark.identification.record import Record
from loopmark.identification.terms import Figure, Response

_MOST = 64  # pairs in a summary
_RINGING = 0.1  # an overshoot that is worth saying


def response_figures(responses: Sequence[Response]) -> list[dict[str, Any]]:
    return [
        {
            key: {"value": value[0], "margin": value[1]} if isinstance(value, tuple) else value
            for key, value in asdict(each).items()
        }
        for each in responses
    ]


def response_lines(responses: Sequence[Response], record: Record) -> list[str]:
    shown = list(responses) if len(responses) <= _MOST else [x for x in responses if x.kind != "none"][:_MOST]
    more = len(responses) - len(shown)
    return [
        "The plant's step response, with 95% confidence ranges:",
        *(f"  {each.input} to {each.output}: {_words(each, record)}" for each in shown),
        *[f"  and {more:,} more pairs, which --json lists"] * bool(more),
    ]


def _words(response: Response, record: Record) -> str:
    if response.kind == "none":
        return "no clear effect"
    parts = []
    if response.kind == "accelerates":
        parts.append("it runs away ever faster, as an unstable plant or a double integrator does")
    if response.gain:
        ramps = response.kind == "integrates"
        unit = record.units.get(response.output, "") + " a second" * ramps
        each = record.units.get(response.input, f"unit of {response.input}")
        named = "it integrates, or settles too slowly for this log to show. Slope" if ramps else "gain"
        parts.append(f"{named} {_within(response.gain)} {unit.strip()} per {each}".replace("  ", " "))
    for name, value in (("time constant", response.time_constant), ("dead time", response.dead_time)):
        parts += [f"{name} {_within(value)} s"] if value else []
    if response.overshoot > _RINGING and response.gain and not response.time_constant:
        parts.append(f"after a peak of {abs(response.gain[0]) * (1 + response.overshoot):.2g}")
    elif response.overshoot > _RINGING and response.gain and response.gain[1] < abs(response.gain[0]):
        parts.append(f"overshoot {response.overshoot:.0%}")
    return ", ".join(parts)


def _within(pair: Figure) -> str:
    """To the second digit of the margin, and to four digits at most."""
    value, margin = pair
    size = max(margin if math.isfinite(margin) else 0.0, abs(value) / 1000, 1e-300)
    digits = 1 - math.floor(math.log10(size))
    if not -6 < digits < 8:
        return f"{value:.3g} ± {margin:.2g}"
    return " ± ".join(
        f"{round(each, digits) + 0.0:,.{max(digits, 0)}f}" for each in (value, max(margin, size))
    )


def controller_lines(table: dict[str, Any], exact: bool) -> list[str]:
    """Of a model's [controller]."""
    if "pid" not in table:
        roughly = "roughly " * (not exact)
        return [f"The logged controller is {roughly}linear, but not a PID. The model has its matrices."] * (
            "A" in table
        )
    return [
        f"The logged controller{', roughly' * (not exact)}:",
        *(
            f"  {pid['output']} to {pid['input']}: "
            + ", ".join(f"{key} = {pid[key]:g}{' s' * (key[0] == 't')}" for key in list(pid)[2:])
            for pid in table["pid"]
        ),
    ]
