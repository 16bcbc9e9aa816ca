"""How `identify` sets the loads' ranges: from a history, from the engineer's word, or by a guess."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import process
import pytest
import tank
import workflow
from support.command import cli
from support.pages import pictures
from support.paths import shared
from support.tanks import ONE, TWO, history, identified, protected

import loopmark
from loopmark import LoopmarkError

IDENTIFY = ("identify", "log.csv", "--inputs", "heater", "--outputs", "temperature", "-o", "m.toml")


def ends(found, load=0):
    return found._tables["disturbance"][load]["range"]


def is_the_loads(found):
    """The load is from 0 to 5."""
    low, high = ends(found)
    return -1.5 < low < 0 and 5 < high < 6.5


@pytest.fixture
def log():
    run = tank.run(ONE, 3000, 0, watermark=1.0)
    names = {
        "time": "time [s]",
        "temperature": "temperature [°C]",
        "heater": "heater [%]",
        "e_heater": "e_heater",
    }
    pl.DataFrame({title: run[name] for name, title in names.items()}).write_csv("log.csv")


@pytest.mark.parametrize("every", [1, 7, 100])
def test_a_history_gives_the_loads_range_and_not_that_of_its_shutdowns(every):
    found = tank.identify(ONE, history=tank.history(ONE, 65_000, every=every))
    assert is_the_loads(found) and any("left out, in and around shutdowns" in note for note in found.notes)


def test_a_shutdown_whose_commands_are_noise_is_left_out_with_sentinels_and_gaps():
    past, random = {name: values.copy() for name, values in history().items()}, np.random.default_rng(0)
    past["heater"] += 0.02 * random.standard_normal(len(past["heater"])) * (past["heater"] == 0)
    past["temperature"][[300, 1100]], past["heater"][1300], past["heater"][1900:1950] = (
        (-9999, 1e10),
        32767,
        np.nan,
    )
    kept = np.r_[:800, 860 : len(past["time"])]
    assert is_the_loads(tank.identify(ONE, history={name: values[kept] for name, values in past.items()}))


@pytest.mark.parametrize(
    ("signal", "rows", "value", "jitter"),
    [("heater", 8, 0, 0), ("heater", 200, 0, 0.05), ("heater", 200, 55, 0.02), ("temperature", 200, 63, 0)],
    ids=["dropout", "pump off", "manual with a noisy read-back", "frozen reading"],
)
def test_a_spell_that_no_load_made_is_left_out(signal, rows, value, jitter):
    past = {name: values.copy() for name, values in history().items()}
    past[signal][900 : 900 + rows] = value + jitter * np.random.default_rng(0).standard_normal(rows)
    assert is_the_loads(tank.identify(ONE, history=past))


def test_a_history_with_no_load_in_it_or_far_from_the_log_draws_a_note():
    assert "shows no change of load" in str(tank.identify(ONE, history=tank.run(ONE, 20_000, 1)).notes)
    past = history() | {"heater": 1.5 * history()["heater"]}
    assert "Check the units of heater" in str(tank.identify(ONE, history=past).notes)
    assert not [note for note in identified().notes if "Check" in note or "false" in note]


@pytest.mark.parametrize("apart", [False, True], ids=["rows", "each tag"])
def test_short_gaps_in_a_history_leave_the_range_the_same(apart):
    table = pl.DataFrame(history()).with_columns(time=pl.datetime(2026, 1, 1) + pl.duration(seconds="time"))
    table = table.unpivot(index="time", variable_name="tag") if apart else table
    table.filter(np.arange(len(table)) % 7 % 3 > 0).sort("time").write_csv("history.csv")
    assert is_the_loads(tank.identify(ONE, history="history.csv"))


def test_a_rare_and_distant_set_point_is_no_shutdown():
    def rare(sample):
        return sample // 3000 == 7

    past = tank.run(ONE, 45_000, 1, load=lambda k: 5.0 * rare(k), setpoint=lambda k: 12.0 * rare(k))
    assert ends(tank.identify(ONE, history={name: values[::10] for name, values in past.items()}))[1] > 3.5


def test_a_column_can_mark_manual_spells_in_which_the_operator_moves_the_valve():
    past = {name: values.copy() for name, values in history().items()}
    mode = (np.arange(len(past["time"])) // 50 == 5) * 1.0
    past["heater"] += mode * (8 + np.random.default_rng(0).standard_normal(len(mode)))
    assert not is_the_loads(tank.identify(ONE, history=past))
    run = tank.run(ONE, tank.EXCITED, 0, watermark=1.0) | {"mode": np.zeros(tank.EXCITED)}
    assert is_the_loads(
        loopmark.identify(
            run, "heater", "temperature", history=past | {"mode": mode}, mapping={"manual": "mode"}
        )
    )


def test_a_history_without_a_clock_is_told_its_spacing():
    past = {name: history()[name] for name in ("temperature", "heater")}
    assert any("--history-dt" in note for note in tank.identify(ONE, history=past).notes)
    assert (ends(tank.identify(ONE, history=past, history_dt=30)) == ends(identified())).all()


def test_months_of_history_take_no_more_memory_than_weeks():
    def peak(copies):
        rows = {name: np.tile(values, copies) for name, values in history().items()}
        pl.DataFrame(rows | {"time": 30.0 * np.arange(len(rows["time"]))}).write_parquet("history.parquet")
        del rows
        tracemalloc.start()
        try:
            return tank.identify(ONE, history="history.parquet"), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    identified()
    (_, little), (found, much) = peak(100), peak(400)
    assert much < 1.2 * little and is_the_loads(found) and "301 days of history" in str(found.notes)


def test_the_engineers_word_is_of_the_inputs_steady_value():
    assert list(ends(tank.identify(ONE, load_range={"heater": 10}))) == [-10, 10]
    assert list(ends(tank.identify(ONE, load_range={"heater": (-5, 1)}))) == [-1, 5]
    both = ends(tank.identify(ONE, history=history(), load_range={"heater": 2}))
    assert both[0] == -2 and both[1] == ends(identified())[1]
    assert any("beyond the range" in note for note in tank.identify(ONE, load_range={"heater": (3, 4)}).notes)


def test_the_guess_is_generous_and_says_so_but_keeps_two_thermometers_together():
    found = tank.identify(TWO)
    assert list(ends(found)) == [-25, 25] and any(
        "guess" in note and "--history" in note for note in found.notes
    )
    error, alarm = tank.until_caught(TWO, found.design, tank.ramp(TWO, 0.003), 10_000, 1, load=TWO.load_steps)
    assert alarm.kind == "implausible" and error < min(found.max_error["temperature"], 12 * TWO.noise)


def test_a_wandering_load_does_not_spoil_the_steady_gain():
    rig = process.Process(load_step=10)
    past = workflow.excite(process.Rig(5, rig), 0.0, 30_000, 5)
    for seed in range(3):
        run = workflow.excite(process.Rig(seed, replace(rig, load_step=0)), 1.0, 5000, seed)
        found = loopmark.identify(run, "valve", "level", dt=1, history=past)
        plant, doubt = found._tables["plant"], found._tables["disturbance"][0]["gain_uncertainty"][0]
        gain = (plant["C"] @ np.linalg.solve(np.eye(len(plant["A"])) - plant["A"], plant["B"])).item()
        assert abs(gain / rig.gain - 1) < 1.5 * doubt < 0.3 and 15 < found.max_error["level"] < 30


def test_steps_of_load_in_the_log_itself_do_not_widen_the_bound():
    run = tank.run(ONE, 5000, 0, watermark=1.0, load=lambda k: 5.0 * (k // 1700 % 2))
    design = loopmark.identify(run, "heater", "temperature", history=history()).design
    assert design.max_error["temperature"] < 10
    assert protected(ONE, 20_000, design, load=ONE.load_steps)[0].alarms == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_level_is_never_given_a_bound_by_a_pole_that_is_nearly_1(seed):
    random, level, rows = np.random.default_rng(seed), 0.0, []
    for e, noise, flow in random.standard_normal((4000, 3)):
        rows.append((y := level + 0.1 * noise, e - 2 * y, e))
        level += 0.03 * rows[-1][1] + 0.01 * flow
    found = loopmark.identify(dict(zip(("y", "u", "e_u"), np.transpose(rows), strict=True)), "u", "y", dt=1)
    assert found.max_error == {"y": None} and "If it integrates" in found.summary()[-1]


def test_the_command_writes_a_range_that_can_be_edited_and_draws_the_balance(log):
    pl.DataFrame(history()).rename({"temperature": "temperature [degC]"}).write_csv(
        "history.csv", separator=";"
    )
    found = cli(*IDENTIFY, "--history", "history.csv", "--report", "fit.html", "--json").json
    assert (
        found["max_error"]
        == loopmark.load("m.toml").max_error
        == cli("design", "m.toml", "--json").json["max_error"]
    )
    drawn = {text for picture in pictures("fit.html") for text in picture}
    assert {"temperature [°C], less what heater explains", "the loads' range", "left out"} <= drawn
    text = Path("m.toml").read_text()
    (line,) = (each for each in text.splitlines() if each.startswith("range = "))
    Path("m.toml").write_text(text.replace(line, "range = [-1, 20]"))
    assert 21 < loopmark.load("m.toml").max_error["temperature"] < 33
    assert (
        cli(*IDENTIFY, "--load-range", "heater=-2,9").status == 0
        and "range = [-9.0, 2.0]" in Path("m.toml").read_text()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.drop("heater"), "history.csv has no column 'heater'"),
        (lambda h: h.with_columns(heater=pl.lit(None, pl.Float64)), "heater"),
        (
            lambda h: h.rename({"temperature": "temperature [°F]"}),
            "in °F in the history, and in °C in the log. Convert",
        ),
        (
            lambda h: h.with_columns(pl.col("temperature") * 1.8 + 32),
            "temperature seems to be in other units",
        ),
        (lambda h: h.with_columns(pl.col("temperature") + 273.15), "temperature seems to be in other units"),
        (lambda h: h.with_columns(pl.col("heater") / 100), "heater seems to be in other units"),
        (lambda h: h.with_columns(pl.col("heater") * 276.48), "heater seems to be in other units"),
        (lambda h: h.head(8), "too few rows"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused_with_the_cause(log, change, message):
    change(pl.DataFrame(history())).write_csv("history.csv")
    result = cli(*IDENTIFY, "--history", "history.csv")
    assert result.status == 2 and message in result.err and "history" in result.err
    assert not Path("m.toml").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--load-range", "heater=0"], "is empty"),
        (["--load-range", "heater="], "has no ends"),
        (["--load-range", "heater=9,-2"], "is reversed. Put the low end first, as in -2,9"),
        (["--load-range", "heater=-3"], "is negative"),
        (["--load-range", "heater=much"], "takes a number"),
        (["--load-range", "heatre=3"], "Did you mean"),
        (["--load-range", "heater=3", "--no-drift"], "Leave out --no-drift"),
        (["--history-dt", "60"], "Give both"),
        (["--history", "log.csv", "--history-dt", "0"], "positive number"),
        (["--history", "nowhere.csv"], "nowhere.csv"),
    ],
)
def test_a_bad_flag_is_refused_with_the_cause(log, flags, message):
    result = cli(*IDENTIFY, *flags)
    assert result.status == 2 and message in result.err


def test_a_load_range_that_is_no_table_is_refused():
    with pytest.raises(LoopmarkError, match="table by name"):
        tank.identify(ONE, load_range=10)


def test_the_hair_dryers_first_half_bounds_a_ramp_on_its_second():
    first, second = (
        {"u": part[:, 0], "y": part[:, 1]} for part in np.split(np.loadtxt(shared("records/dryer.dat")), 2)
    )
    design = loopmark.identify(first, "u", "y", dt=0.08, history=first).design
    assert loopmark.detect(design, second).alarms == ()
    for sign in (1, -1):
        offsets = sign * 0.15 * design.residual_covariance[0, 0] ** 0.5 * np.arange(500)
        (alarm, *_) = loopmark.detect(design, second | {"y": second["y"] + offsets}).alarms
        assert alarm.kind == "implausible" and abs(offsets[alarm.start]) < design.max_error["y"] < 1
