"""A fit as the tables of a model file, in the log's own units, and those tables as TOML."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.identification.fit import Fit
from loopmark.identification.record import Record
from loopmark.identification.sparse import SparsePredictor
from loopmark.model.schema import FORMAT

_COMMENTS = {
    "plant": "x⁺ = A x + B u + w,  y = C x + D u + z, about the operating point. The states have no "
    "physical meaning.",
    "noise": "In innovations form: w = L z, so the three covariances belong together. Scale them all or "
    "none.",
    "controller": "Your own controller stays in charge: u = loop.step(y, command=...). Any gains below are "
    "that controller as the log shows it. Change them if you retune it.",
    "watermark": "A larger watermark catches attacks sooner and disturbs the loop more. `loopmark design` "
    "shows both. travel and spread, in place of covariance, are the shares that it may add to each "
    "actuator's travel and each output's standard deviation. "
    'shape = "auto", in place of any filter, finds the best spectrum. '
    "In a challenge it grows up to boost times.",
    "detector": "gain_tolerance is the error in actuator gain that the false-alarm bound covers. "
    "`loopmark design` shows the limits.",
    "disturbance": "A load. It adds to the input that is named, or to the output that is marked 1, and its "
    "range is in that signal's units. A reading that no load within its range explains is `implausible`. "
    "Simulations keep it within `usual`, which is as far as it went in the log.",
    "rehearsal": "What came of trying the model on its log. proof_factor and delay_factor say how many "
    "times slower than predicted a sensor was, and lengthen its stated times. The other factors make the "
    "loop's own travel and spread those of the log. While there is a to_do, it is not fit to deploy.",
}


def plant_and_noise(fit: Fit, record: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    model, inputs = fit.model, record.u.shape[1]
    n, L = len(model.F), model.G[:, inputs:-1]
    A, drive = model.F + L @ model.C, model.G + L @ model.H
    B, D = drive[:, :inputs], model.H[:, :inputs]
    # The rest point nearest to the data's mean. Solving for the input too copes with integrators.
    nearness = np.block(
        [[model.C, D], [np.zeros((inputs, n)), np.eye(inputs)], [1e-4 * np.eye(n), np.zeros((n, inputs))]]
    )
    balance = np.hstack([np.eye(n) - A, -B])
    system = np.block([[nearness.T @ nearness, balance.T], [balance, np.zeros((n, n))]])
    rest = np.linalg.lstsq(
        system, np.append(-nearness[: len(D)].T @ model.H[:, -1], drive[:, -1]), rcond=1e-15
    )[0][: n + inputs]

    size = n + sum(fit.dead_time)
    wide_A, wide_B, last = np.pad(A, (0, size - n)), np.pad(B, ((0, size - n), (0, 0))), n
    for j, lateness in enumerate(fit.dead_time):
        if lateness:  # a chain of states that hands the input along
            wide_B[:n, j], wide_B[last, j], wide_A[:n, last + lateness - 1] = 0.0, 1.0, B[:, j]
            wide_A[range(last + 1, last + lateness), range(last, last + lateness - 1)] = 1.0
            last += lateness
    residuals = model.residuals(fit.signals(record))[fit.settled(record)] * record.output_scale
    S = residuals.T @ residuals / len(residuals)
    if isinstance(model, SparsePredictor):  # its residuals look further ahead than one sample
        S = model.root @ model.root.T * np.outer(record.output_scale, record.output_scale)
    S = S + 1e-14 * np.diag(record.output_scale**2)
    gain = np.pad(L, ((0, size - n), (0, 0))) / record.output_scale
    measured = [name for j, name in enumerate(record.inputs) if j not in record.actuators]
    plant = {
        "dt": record.dt,
        "inputs": list(record.inputs),
        "outputs": list(record.outputs),
        **({"units": record.units} if record.units else {}),
        **({"measured_inputs": measured} if measured else {}),
        "input_offset": record.input_mean + record.input_scale * rest[n:],
        "output_offset": record.output_mean
        + record.output_scale * (nearness[: len(D)] @ rest + model.H[:, -1]),
        "A": wide_A,
        "B": wide_B / record.input_scale,
        "C": np.pad(model.C, ((0, 0), (0, size - n))) * record.output_scale[:, None],
        "D": D * record.output_scale[:, None] / record.input_scale,
    }
    return plant, {"process": gain @ S @ gain.T, "measurement": S, "cross": gain @ S}


def to_toml(tables: Mapping[str, Any], heading: Sequence[str]) -> str:
    lines = ["# " + "".join(char if char.isprintable() else "?" for char in line) for line in heading] + [
        f"format = {FORMAT}"
    ]
    for name, given in tables.items():
        heading_line, each = (f"[[{name}]]", given) if isinstance(given, list) else (f"[{name}]", [given])
        for index, table in enumerate(each):
            lines += [
                "",
                *[f"# {_COMMENTS[name]}"] * (index == 0),
                heading_line,
                *_keys(name, table),
            ]
    return "\n".join(lines) + "\n"


def _keys(name: str, table: Mapping[str, Any]) -> list[str]:
    lines = [f"{key} = {_value(value)}" for key, value in table.items() if key != "pid"]
    for each in table.get("pid", ()):
        lines += ["", f"[[{name}.pid]]", *_keys(name, each)]
    return lines


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return (
            "[\n" + "".join(f"  {row},\n" for row in value.tolist()) + "]"
            if value.ndim == 2
            else str(value.tolist())
        )
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_value(key)} = {_value(each)}" for key, each in value.items()) + "}"
    if isinstance(value, tuple):
        return "[\n" + "".join(f"  {_value(each)},\n" for each in value) + "]"
    return json.dumps(value, ensure_ascii=False)
