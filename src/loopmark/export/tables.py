"""A design's coefficients as the flat tables that the C code reads.

They are taken from the very structs that the Python kernels run, so the two cannot drift apart.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.design.gains import setpoint_gain
from loopmark.design.recovery.uncertainty import SIGMAS
from loopmark.detection.evidence.balance import kernel as weighing
from loopmark.detection.evidence.echo import bets
from loopmark.detection.evidence.echo import kernel as spoofed
from loopmark.detection.evidence.echo.filters import Wiring
from loopmark.detection.evidence.echo.sums import Betting
from loopmark.detection.evidence.echo.test import SpoofedTest
from loopmark.detection.evidence.noise import moves, stillness
from loopmark.detection.evidence.noise import test as anomaly
from loopmark.detection.evidence.noise.test import LoadedGauges
from loopmark.detection.residuals.predictor import Filter
from loopmark.export.life_tables import life_tables
from loopmark.export.pool import Pool
from loopmark.model.angles import MOST_TURNS
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery import estimate, history, step, trust
from loopmark.runtime.recovery.step import start_recoverer
from loopmark.simulation.closed_loop import dynamics


def collect(design: CompiledDesign) -> dict[str, Any]:
    detector, plant = design.detector(), design.plant
    monitor, test = Monitor(detector), detector.tests[0]
    betting, residuals = monitor.states
    assert isinstance(test, SpoofedTest) and isinstance(betting, Betting)
    assert monitor.life is not None
    recoverer = start_recoverer(design, monitor) if design.model.recovery else None
    # The live estimate, the rerun and the forecast are three more channels, and the loads' is the last.
    estimates = [recoverer.history.live.filter] * 3 if recoverer else []
    estimates += [monitor.balance.filter] if monitor.balance else []
    return {
        "plant": plant,
        "design": design,
        "block": monitor.block,
        "bank": detector.bank,
        "integrity": monitor.integrity,
        "gauges": monitor.gauges,
        "moves": residuals.moves if isinstance(residuals, LoadedGauges) else None,
        "moving": moves,
        "balance": monitor.balance,
        "weighing": weighing,
        "max_error": np.nan_to_num(design.error_bound.alone, nan=-1.0, posinf=-1.0).tolist(),
        "tolerance": test.tolerance,
        "hold": test.hold,
        "feedback": design.feedback,
        "setpoint_gain": setpoint_gain(plant, design.feedback),
        "infinity": np.inf,
        "most_turns": MOST_TURNS,
        "watermark": design.watermark,
        "commanded": [int(j in plant.actuators) for j in range(len(plant.inputs))],
        "tangents": bets.tangents(),
        "spoofed": spoofed,
        "betting": bets,
        "anomaly": anomaly,
        "stillness": stillness,
        **life_tables(monitor.life),
        "recovery": recoverer,
        "has_target": np.isfinite(recoverer.governor.target).astype(int) if recoverer else [],
        "recovering": SimpleNamespace(
            estimate=estimate, history=history, step=step, trust=trust, sigmas=SIGMAS
        ),
        **_channels(monitor.block.filters, estimates, detector.bank.rows),
        **_taps(test.wiring, detector.bank.rows),
        **_accounts(betting),
        **_example(design, test),
    }


def _example(design: CompiledDesign, test: SpoofedTest) -> dict[str, Any]:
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


def _channels(tested: list[Filter], estimates: list[Filter], spare_row: int) -> dict[str, Any]:
    numbers, actuators, memory, rows = Pool(), Pool(), 0, []
    filters = tested + estimates
    places = {
        f: (numbers.add(f.model), numbers.add(f.input_spread), actuators.add(f.actuator))
        for f in dict.fromkeys(filters)
    }
    for f in filters:
        x, excess = memory, memory + f.copies * f.states
        memory = excess + f.states**2
        first_row = spare_row if f in estimates else f.first_row
        rows.append((f.states, f.outputs, int(f.sensors[0]), f.copies, first_row, *places[f], x, excess))
    return {
        "channels": rows,
        "channel_numbers": numbers.values,
        "channel_actuators": actuators.values,
        "channel_memory": memory,
        "spare_rows": max((f.copies * f.outputs for f in estimates), default=0),
        "largest_channel": max(f.states + f.outputs for f in filters),
    }


def _taps(wiring: Wiring, rows: int) -> dict[str, Any]:
    """Each row keeps a ring just as long as its oldest tap."""
    lengths, weights, places = [1] * rows, Pool(), {}
    for row, age, first, length in wiring.terms.tolist():
        lengths[row] = max(lengths[row], age + length)
        if first not in places:
            places[first] = weights.add(wiring.weights[first : first + length])
    return {
        "ring_starts": np.cumsum([0, *lengths]).tolist(),
        "line_ends": wiring.ends,
        "terms": [
            (row, age + length - 1, places[first], length)
            for row, age, first, length in wiring.terms.tolist()
        ],
        "tap_weights": weights.values,
    }


def _accounts(betting: Betting) -> dict[str, Any]:
    accounts: list[tuple[float, ...]] = []
    wagers: list[tuple[float, ...]] = []
    planes = energies = 0
    for account in betting.accounts:
        counts = account.sensor, account.gains, len(wagers), account.directions, account.known_line, planes
        doubt = account.fragile, account.patience, account.lag
        accounts.append((*counts, *doubt, account.threshold, account.information, account.idle))
        planes += account.gains + 1
        for bet in account.bets:
            wagers.append(
                (
                    bet.line,
                    bet.lateness,
                    energies,
                    bet.sharpness,
                    bet.calm,
                    bet.level,
                    bet.quiet,
                    bet.pace,
                    bet.penalty,
                )
            )
            energies += bet.lateness + 1
    return {"accounts": accounts, "bets": wagers, "plane_count": planes, "energy_count": energies}
