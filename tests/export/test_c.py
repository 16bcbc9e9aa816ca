"""The exported C, compiled and driven with Python's key, nonce and measurements."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from firmware import CORTEX_M4
from process import Rig
from support.alarms import figures, kinds, without_causes
from support.c_build import STRICT, build, drive, spoil
from support.command import cli
from support.fed_tank import pi_controller, tank
from support.keys import KEY, NONCE
from support.plants import small, vehicle
from support.process_loop import CHANGES, identified
from support.programs import need

import loopmark
from loopmark import Attack
from loopmark.detection.evidence.findings import DELAY, GAIN
from loopmark.detection.evidence.life.signals import ROUND


@pytest.mark.parametrize("size", [0.5, 1e-4])
def test_double_equals_python(size):
    design = vehicle(size, interval=300)
    build(design)
    attacks = [Attack(kind, start=1000, end=1400) for kind in ("twin", "replay", "bias", "freeze")]
    for attack in [
        *attacks,
        Attack("twin", start=1000, sensors=["heading"]),
        Attack(spoil, start=300, end=1800),
    ]:
        y = loopmark.simulate(design, 6000, attack=attack, key=KEY, nonce=NONCE, initial_state=1.0).y
        loop = design.start(KEY, NONCE)
        commands = np.array([loop.step(row) for row in y])
        u, e, alarms = drive(design, y, proofs=(proofs := []))
        np.testing.assert_allclose(e, design.watermark(KEY, NONCE, len(y)), atol=1e-14)
        np.testing.assert_allclose(u, commands, atol=1e-11 * np.abs(commands).max())
        assert alarms == without_causes(loop.alarms) != ()
        assert proofs[-1][:, 0].tolist() == [-1 if at is None else at for at in loop.verified.values()]


@pytest.mark.parametrize("external", [False, True])
def test_limits_set_points_and_measured_inputs_equal_python(external):
    design, feed = tank(controller={"external": external}), 10 + np.sin(np.arange(3000) / 70)[:, None]
    target = None if external else np.repeat([3.0, 9.0, 2.0], 1000)[:, None]
    attack = Attack("replay", start=2100)
    log = loopmark.simulate(
        design,
        3000,
        controller=pi_controller() if external else None,
        setpoint=target,
        measured=feed,
        attack=attack,
        key=KEY,
        nonce=NONCE,
    )
    control = pi_controller()
    build(design)
    u, _, alarms = drive(
        design, log.y, target, np.hstack([[[control(t, y)] for t, y in enumerate(log.y)], feed]), external
    )
    np.testing.assert_allclose(u, log.u, rtol=1e-11)
    assert alarms == loopmark.detect(design, log).alarms != () and (u[:, 0] == 53).any()


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("change", ["Dead time +3", "Gain -50%", "Stiction"])
def test_learning_manual_and_accept_equal_python(change, precision):
    design, rig = identified(), Rig(0, CHANGES[change])
    loop, rows, verified, responses = design.start(KEY, NONCE), [], [], []
    for t in range(24_000):
        y, mode = rig.measure() if t < 20_000 else rows[t - 5000][:1], 2 if 9000 <= t < 10_500 else 1
        y = [np.nan] if t % 501 < 3 else y
        command = [51.0] if mode == 2 else rig.control(np.nan_to_num(y, nan=50))
        if t == 14_000:
            mode, _ = 3, loop.accept()
        rig.actuate(loop.step(y, command=command, manual=mode == 2))
        rows.append([*y, *command, mode])
        verified.append(-1 if loop.verified["level"] is None else loop.verified["level"])
        responses.append(loop._monitor.life.findings[[GAIN, DELAY]])
    y, command, modes = np.split(np.array(rows), 3, axis=1)
    build(design, precision=precision)
    _, e, alarms = drive(design, y, command=command, own=modes, proofs=(proofs := []))
    assert not e[9000:10_500].any() and {"changed", "spoofed"} <= {alarm.kind for alarm in alarms}
    assert proofs[-1][0, 0] < 20_000 < alarms[-1].end
    if precision == "double":
        assert alarms == without_causes(loop.alarms) and np.array(proofs)[:, 0, 0].tolist() == verified
        changed = kinds(loop, "changed")[0]
        gain, delay = figures(changed.cause)
        assert proofs[changed.end][0, 1:] == pytest.approx([gain, delay], abs=0.006)
        # Python has no findings until its first round ends.
        np.testing.assert_allclose(np.array(proofs)[ROUND:, 0, 1:], responses[ROUND:], rtol=1e-9)
    else:
        assert np.median(np.abs(np.array(proofs)[:, 0, 0] - verified)) <= 8


@pytest.mark.parametrize("size", [0.5, 1e-4])
def test_float_keeps_the_promise_and_catches_the_attack(size):
    design, count = vehicle(size, interval=2000), 400_000
    build(design, precision="float", flags=["-O2"])
    log = loopmark.simulate(
        design, count + 1500, attack=Attack("twin", start=count), key=KEY, nonce=NONCE, initial_state=0.5
    )
    _, e, alarms = drive(design, log.y)
    np.testing.assert_allclose(e, log.e, atol=1e-3 * np.sqrt(size))
    assert sum(alarm.start < count for alarm in alarms) <= count / 2000 and alarms[0].start > 20
    assert any(alarm.kind == "spoofed" and alarm.end == count + 1499 for alarm in alarms)


def test_float_survives_any_measurement(design):
    build(design, precision="float")
    random = np.random.default_rng(0)
    y = random.standard_normal((4000, 3)) * 10.0 ** np.repeat(random.uniform(-3, 38, 100), 40)[:, None]
    u, _, alarms = drive(design, np.where(random.random(y.shape) < 0.1, np.nan, y))
    assert np.isfinite(u).all() and alarms


def test_the_cipher_matches_rfc_8439(design):
    source = """#include <stdio.h>
    #include "lm.h"
    int main(void) {
        uint8_t in[45], block[64];
        if (fread(in, sizeof in, 1, stdin) != 1) return 1;
        lm_chacha20(in, in[44], in + 32, block);
        return fwrite(block, sizeof block, 1, stdout) != 1;
    }
    """
    build(design, source)
    vectors = {
        KEY + bytes.fromhex("000000090000004a0000000001"): (  # section 2.3.2
            "10f1e7e4d13b5915500fdd1fa32071c4c7d1f4c733c068030422aa9ac3d46c4e"
            "d2826446079faa0914c2d705d98b02a2b5129cd1de164eb9cbd083e8a2503c4e"
        ),
        bytes(44)
        + b"\1": "9f07e7be5551387a98ba977c732d080dcb0f29a048e3656912c6533e32ee7aed",  # A.1, vector 2
    }
    for given, expected in vectors.items():
        assert subprocess.check_output(["./driver"], input=given).hex().startswith(expected)


@pytest.mark.parametrize("external", [False, True])
def test_hostile_names_stay_text_and_the_example_runs(external):
    name = 'a*/ #error "%s\\??/é'
    plant = {
        "dt": 1,
        "A": [[0.5]],
        "B": [[1]],
        "C": [[1]],
        "D": [[0.3]],
        "outputs": [name],
        "inputs": ["/* x"],
    }
    build(
        small(plant, controller={"external": external}, detector={"false_alarm_interval": 1e9}), source=None
    )
    assert name in subprocess.check_output(["./driver"], text=True)


def test_two_designs_link_into_one_cpp_program(model):
    need("g++")
    for prefix, precision in (("left", "double"), ("right", "float")):
        assert cli("export-c", model, "-o", "c", "--prefix", prefix, "--precision", precision).status == 0
        subprocess.run(["cc", *STRICT, "-O2", "-c", f"c/{prefix}.c"], check=True)
    assert sorted(path.name for path in Path("c").iterdir()) == [
        "example",
        "left.c",
        "left.h",
        "right.c",
        "right.h",
    ]
    Path("main.cpp").write_text(
        '#include "left.h"\n#include "right.h"\nstatic left_state a; static right_state b; static float '
        "y[3], u[2];\n"
        "int main() { uint8_t k[32] = {}; left_init(&a, k, k); return right_step(&b, y, nullptr, u) != "
        "RIGHT_REFUSED; }"
    )
    subprocess.run(["g++", *STRICT[1:], "-Ic", "main.cpp", "left.o", "right.o", "-o", "both"], check=True)
    subprocess.run(["./both"], check=True)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_it_fits_a_cortex_m4_with_no_heap_and_no_mutable_globals(precision):
    need("arm-none-eabi-gcc")
    loopmark.export_c(vehicle(1e-4, interval=1e6), "c", precision=precision)
    Path("state.c").write_text('#include "loopmark.h"\nloopmark_state state;\n')
    subprocess.run(
        [
            "arm-none-eabi-gcc",
            *STRICT,
            "-Wdouble-promotion",
            *CORTEX_M4,
            "-Ic",
            "-c",
            "c/loopmark.c",
            "state.c",
        ],
        check=True,
    )
    sizes = subprocess.check_output(["arm-none-eabi-size", "loopmark.o", "state.o"], text=True).splitlines()[
        1:
    ]
    (code, data, zeroed), (_, _, state) = (map(int, line.split()[:3]) for line in sizes)
    assert data == zeroed == 0 and code <= 32_000 and state <= 32_000
    wanted = subprocess.check_output(["arm-none-eabi-nm", "-uj", "loopmark.o"], text=True).split()
    allowed = {name + suffix for name in ("sqrt", "log", "log1p", "sin", "cos") for suffix in ("", "f")}
    assert all(
        name in allowed | {"memset", "memcpy", "memmove"} or name.startswith("__aeabi_") for name in wanted
    )


def test_a_prefix_that_would_repeat_a_private_name_is_refused(design):
    with pytest.raises(loopmark.LoopmarkError, match="two things named steady_step"):
        loopmark.export_c(design, "c", prefix="steady")


def test_it_replaces_only_its_own_files(design):
    Path("c/example").mkdir(parents=True)
    Path("c/example/main.c").write_text("mine")
    with pytest.raises(loopmark.LoopmarkError, match="did not write it"):
        loopmark.export_c(design, "c")
    assert [path.name for path in Path("c").rglob("*.?")] == ["main.c"]


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_exported_c_equals_python(shaped, precision):
    y = loopmark.simulate(shaped, 4000, key=KEY, nonce=NONCE, attack=Attack("twin", start=2000)).y
    manual, loop = (np.arange(4000) >= 3000) & (np.arange(4000) < 3100), shaped.start(KEY, NONCE)
    added = [
        (loop.step(row, command=[0, 0] if off else None, manual=off), loop.watermark)[1]
        for row, off in zip(y, manual, strict=True)
    ]
    build(shaped, precision=precision)
    _, e, alarms = drive(shaped, y, own=2 * manual, proofs=(proofs := []))
    np.testing.assert_allclose(e, added, atol=1e-13 if precision == "double" else 1e-5)
    assert [each.kind for each in alarms if each.start < 2000] == [] and 2000 < next(
        each.start for each in alarms if each.kind == "spoofed"
    ) < 2400
    if precision == "double":
        assert alarms == without_causes(loop.alarms)
        assert proofs[-1][:, 0].tolist() == [-1 if at is None else at for at in loop.verified.values()]
