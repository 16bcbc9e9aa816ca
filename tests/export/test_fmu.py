"""The FMU, as FMPy imports it."""

import contextlib
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from support.c_build import STRICT
from support.command import cli
from support.fed_tank import pi_controller, tank
from support.fmu import KINDS, SECRET, Unit
from support.keys import KEY, NONCE
from support.plants import small, vehicle
from support.programs import need
from support.recovery import car

import loopmark


def closed_loop(design, command, samples, replayed):
    """The plant in NumPy. `command` takes the sample and y, and returns u."""
    plant, random = design._compiled.plant, np.random.default_rng(0)
    x, ys, us = np.zeros(len(plant.A)), [], []
    noises = random.multivariate_normal(np.zeros(len(plant.noise)), plant.noise, samples)
    for t, noise in enumerate(noises):
        y = plant.C @ x + noise[len(x) :] + plant.output_offset
        ys.append(ys[t - replayed // 2] if t >= replayed else y)
        us.append(command(t, ys[-1]))
        x = plant.A @ x + plant.B @ (us[-1] - plant.input_offset) + noise[: len(x)]
    return np.array(ys), np.array(us)


def python_run(design, samples, replayed):
    loop, states = design.start(KEY, NONCE), []

    def command(_, y):
        u = np.array(loop.step(y))
        on = {alarm.kind for alarm in loop._monitor.active()}
        verified = [-1 if at is None else at for at in loop.verified.values()]
        states.append([*(kind in on for kind in KINDS), bool(loop.alarm), *verified])
        return u

    return *closed_loop(design, command, samples, replayed), states


@pytest.mark.parametrize(("reads_first", "parts"), [(False, 1), (True, 1), (True, 3)])
def test_a_closed_loop_has_the_commands_and_alarms_of_python(reads_first, parts):
    design = vehicle(1e-4, shape="auto")
    unit, states = Unit(design, **SECRET), []

    def command(_, y):
        early = unit.get(*design.inputs) if reads_first else None
        unit.set(dict(zip(design.outputs, y, strict=True)))
        unit.step(parts)
        states.append(unit.get(*KINDS, "alarm", *(f"verified_{name}" for name in design.outputs)))
        return np.array(early or unit.get(*design.inputs))

    _, u = closed_loop(design, command, 1500, 1000)
    _, expected, expected_states = python_run(design, 1500, 1000)
    np.testing.assert_allclose(u, expected, atol=1e-9)
    assert states == expected_states and states[-1][0] and not states[999][0]
    assert validate_fmu("lane 1.fmu") == []


def test_fmpy_simulates_it_from_a_key_file_and_from_its_sources_with_the_standards_headers(design):
    need("cc")
    loopmark.Key(KEY).save("key")
    Path("key").write_text(Path("key").read_text(), encoding="utf-16", newline="\r\n")
    fmpy.extract(loopmark.export_fmu(design, "a.fmu", binary=False), "a")
    library = Path("a/binaries", fmpy.platform, f"lm_a{fmpy.sharedLibraryExtension}")
    library.parent.mkdir(parents=True)
    headers = ["-isystem", Path(fmpy.__file__).parent / "c-code"]
    sources = list(Path("a/sources").glob("*.c"))
    subprocess.run(["cc", *STRICT, *headers, "-shared", "-fPIC", *sources, "-lm", "-o", library], check=True)
    y, u, _ = python_run(design, 400, 400)
    signals = np.rec.fromarrays([np.arange(400) * design.dt, *y.T], names=["time", *design.outputs])
    start = {"key_file": "key", "nonce": NONCE.hex()}
    result = fmpy.simulate_fmu(
        str(Path("a").resolve()), stop_time=399 * design.dt, input=signals, start_values=start
    )
    np.testing.assert_allclose(np.column_stack([result[name] for name in design.inputs]), u, atol=1e-9)


@pytest.mark.parametrize("timing", [1, 2])
def test_an_own_controller_measured_inputs_and_manual(timing):
    design, control = tank(controller={"external": True}), pi_controller()
    (valve, feed), (level,) = design.inputs, design.outputs
    unit, loop, last = Unit(design, timing=timing, **SECRET), design.start(KEY, NONCE), None
    last = unit.get(f"command_{valve}")[0], False
    for t in range(300):
        y, flow, manual = 3 + 0.1 * np.sin(t), 10 + np.cos(t / 9), 100 <= t < 150
        wanted = float(np.ravel(control(t, [y]))[0])
        early = unit.get(valve)
        unit.set({level: y, feed: flow, f"command_{valve}": wanted, "manual": manual})
        unit.step()
        (command, mode), last = last if timing == 1 else (wanted, manual), (wanted, manual)
        expected = loop.step([y], command=[command], measured=[flow], manual=mode)
        assert (early if timing == 1 else unit.get(valve)) == pytest.approx(expected[:1], rel=1e-12)


def test_it_recovers():
    design = car()
    unit, loop = Unit(design, **SECRET), design.start(KEY, NONCE)
    attack = loopmark.Attack("replay", start=1000)
    for y in loopmark.simulate(design, 2000, attack=attack, key=KEY, nonce=NONCE).y:
        unit.set(dict(zip(design.outputs, y, strict=True)))
        unit.step()
        assert unit.get(*design.inputs) == pytest.approx(loop.step(y), abs=1e-8)
    flags = unit.get(*(f"distrusted_{name}" for name in design.outputs))
    assert flags == [name in loop.distrusted for name in design.outputs] and any(flags)
    assert unit.get(*(f"trusted_{name}" for name in design.outputs)) == pytest.approx(
        loop.trusted(y), abs=1e-8
    )


def test_a_restart_does_not_repeat_the_watermark_and_the_key_does_not_come_out(design):
    unit, seen = Unit(design, key=KEY.hex()), set()
    for _ in range(3):
        e, nonce, key = unit.get(f"e_{design.inputs[0]}", "run_nonce", "key")
        assert e == pytest.approx(design.watermark(KEY, nonce.decode(), 1)[0, 0]) and not key
        seen.add(e)
        unit.fmu.reset()
        unit.start(key=KEY.hex())
    assert len(seen | {Unit(design).get(f"e_{design.inputs[0]}")[0] for _ in range(2)}) == 5


def test_what_it_cannot_do_is_an_error(design, capfd):
    for parameters in ({"key": "12"}, {"nonce": "x" * 24}, {"key_file": "absent"}, {"timing": 3}):
        with pytest.raises(FMICallException):
            Unit(design, **parameters)
    for misuse in (
        lambda unit: unit.fmu.doStep(unit.time + 2 * unit.dt, unit.dt),
        lambda unit: unit.fmu.doStep(unit.time, np.inf),
        lambda unit: unit.fmu.doStep(np.nan, unit.dt),
        lambda unit: (unit.step(), unit.step(), unit.fmu.doStep(7.0, unit.dt)),
        lambda unit: unit.set({"nonce": NONCE.hex()}),
        lambda unit: unit.set({design.inputs[0]: 1.0}),
        lambda unit: unit.fmu.getReal([10**6]),
        lambda unit: unit.fmu.getFMUstate(),
        lambda unit: (unit.set({f"command_{design.inputs[0]}": np.nan}), unit.step()),
    ):
        unit = Unit(design, own_controller=True)
        with pytest.raises(FMICallException):
            misuse(unit)
    assert "must begin where the last one ended" in capfd.readouterr().out


def test_any_names_are_kept_and_without_a_compiler_it_has_its_sources(model, monkeypatch):
    names = {"outputs": ["alarm", '<温度> & "%s"'], "inputs": ["e_alarm"]}
    loopmark.export_fmu(small({"dt": 1, "A": [[0.5]], "B": [[1]], "C": [[1], [2]], **names}), "a.fmu")
    listed = {each.name: each.type for each in fmpy.read_model_description("a.fmu").modelVariables}
    assert validate_fmu("a.fmu") == [] and listed["alarm_"] == "Boolean"
    assert all(listed[name] == "Real" for name in names["outputs"] + names["inputs"])
    monkeypatch.setenv("CC", "false")
    assert "--no-binary" in cli("export-fmu", model, "-o", "b.fmu").err and not Path("b.fmu").exists()
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="only its sources"):
        assert cli("export-fmu", model, "-o", "b.fmu").status == 0
    with contextlib.closing(zipfile.ZipFile("b.fmu")) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {"modelDescription.xml", "sources"}
