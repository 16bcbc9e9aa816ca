"""What the C templates are given: the Python modules that they mirror, and a fresh detector's structs.

The coefficients are taken from the very structs that the Python kernels run, so the two cannot drift apart.
"""

from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

from loopmark.arrays import bit_mask
from loopmark.design.compiled import CompiledDesign
from loopmark.design.gains import setpoint_gain
from loopmark.detection.evidence.echo.test import EchoTest
from loopmark.detection.evidence.life.signals import DAMPING, ROUND, ROWS
from loopmark.detection.evidence.noise.test import LoadedGauges
from loopmark.errors import LoopmarkError
from loopmark.export.taps import lay_out_taps
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.step import start_recoverer
from loopmark.simulation.closed_loop import dynamics

# The library's sections in their order, each with the feature that a design must have to need it.
SECTIONS = {
    "native/simd": None,
    "model/angles": "angles",
    "watermark/stream": None,
    **{
        f"detection/residuals/{name}": None
        for name in ("outliers", "predictor", "locating", "block", "observe")
    },
    "detection/alarms": None,
    "detection/evidence/findings": None,
    **{f"detection/evidence/echo/{name}": None for name in ("filters", "bets", "sums")},
    **{f"detection/evidence/life/{name}": None for name in ("payoff", "signals", "bets", "gaps", "proof")},
    **{
        f"detection/evidence/response/{name}": None
        for name in ("absence", "comparison", "changes", "learning")
    },
    "detection/evidence/sensors": None,
    "detection/verdict": None,
    "detection/forgery": None,
    "detection/evidence/noise/integrity": None,
    "detection/evidence/noise/stillness": None,
    "detection/evidence/noise/moves": "loads",
    "detection/evidence/noise/test": None,
    "detection/evidence/balance/loads": "loads",
    **{f"detection/challenge/{name}": "boost" for name in ("doubt", "level", "rule")},
    "runtime/controller": None,
    "runtime/angles": "angles",
    "runtime/checker": None,
    **{
        f"runtime/recovery/{name}": "recovery"
        for name in ("estimate", "history", "trust", "governor", "step", "status")
    },
    "runtime/step": None,
    "runtime/loop": None,
}

# The fields that the C lays out otherwise than the Python does, or that only the C has.
ADAPTED: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Signals": lambda s: (
        {"history": np.zeros(((ROWS if s.made_for > 1 else DAMPING) - (not s.limited), s.depth + ROUND))}
        | ({} if s.limited else {"low": (), "high": (), "importance": ()})
    ),
    "Bets": lambda b: {"first_weights": b.learned, "first_share": b.shares[0], "first_noise": b.usual_noise},
    # `correlate` tries the delays eight at a time.
    "Comparison": lambda c: {"template": np.pad(c.template, (0, (c.earliest - c.latest - 1) % ROUND))},
    "Integrity": lambda i: {"limit": min(i.limit, 2**30 - 1), "relief": min(i.relief, 2**30 - 1)},
    "Governor": lambda g: {"targeted": bit_mask(np.flatnonzero(np.isfinite(g.target)))},
}


def collect(design: CompiledDesign) -> dict[str, Any]:
    detector, plant = design.detector(), design.plant
    monitor = Monitor(detector)
    if not (monitor.life and monitor.life.sensors):
        raise LoopmarkError(
            "The watermark is too faint for any sensor to prove itself live. Raise watermark.covariance."
        )
    noise = monitor.states[-1]
    recoverer = start_recoverer(design, monitor) if design.model.recovery else None
    filters = [*monitor.block.filters]
    filters += [recoverer.history.live.filter] if recoverer else []
    filters += [monitor.balance.filter] if monitor.balance else []
    boosted = detector.challenge is not None
    features = {"angles": plant.wraps, "loads": monitor.balance, "recovery": recoverer, "boost": boosted}
    return {
        "modules": {
            name: import_module(f"loopmark.{name.replace('/', '.')}")
            for name, feature in SECTIONS.items()
            if feature is None or features[feature]
        },
        "plant": plant,
        "design": design,
        "watermark": design.watermark,
        "bank": detector.bank,
        "block": monitor.block,
        "filters": filters,
        "next_size": max(f.copies * (f.states + f.outputs) for f in filters),
        "taps": lay_out_taps(detector.echo.wiring, detector.bank.rows),
        "life": monitor.life,
        "forgery": monitor.forgery,
        "hold": detector.tests[0].hold,
        "integrity": monitor.integrity,
        "gauges": monitor.gauges,
        "moves": noise.moves if isinstance(noise, LoadedGauges) else None,
        "balance": monitor.balance,
        "boosted": boosted,
        "rule": monitor.rule,
        "recovery": recoverer,
        "controller": _controller(design),
        "setpoint_gain": setpoint_gain(plant, design.feedback),
        "commanded": [int(j in plant.actuators) for j in range(len(plant.inputs))],
        "max_error": np.nan_to_num(design.error_bound.alone, nan=-1.0, posinf=-1.0).tolist(),
        "mask_bits": 32 if max(*plant.D.shape, monitor.balance.count if monitor.balance else 0) <= 32 else 64,
        "infinity": np.inf,
        **_example(design, detector.echo),
    }


def _controller(design: CompiledDesign) -> SimpleNamespace:
    """By rows, where Python's lies by padded columns."""
    plant = design.plant
    return SimpleNamespace(
        feedback=-design.feedback,
        prediction=np.hstack([plant.C, plant.D]),
        dynamics=np.hstack([plant.A, plant.B, design.L]),
        low=plant.input_min,
        high=plant.input_max,
    )


def _example(design: CompiledDesign, test: EchoTest) -> dict[str, Any]:
    plant, K, L = design.plant, design.feedback, design.L
    matrix = dynamics(plant, np.ones(len(K)))
    return {
        "dynamics": matrix,
        "draws": matrix.shape[1] - sum(plant.B.shape),
        "stand_in": np.block(
            [[plant.A - plant.B @ K - L @ (plant.C - plant.D @ K), L], [-K, np.zeros(plant.D.T.shape)]]
        ),
        "half": int(np.clip(8 * min(hypothesis.delay for hypothesis in test.hypotheses), 1000, 200_000)),
    }
