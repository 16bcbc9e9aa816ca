"""Checking the log of a watermark that has a boost."""

import re

import numpy as np
import polars as pl
import pytest
from support.boosted import KEYED, REPLAY, boosted, columns_of, driven, on_levels, run_of, write_boosted
from support.command import cli
from support.pages import pictures
from support.paths import STORED
from support.plants import LAG, small

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.runtime.loudness import Loudness

WAYS = {"both": ((), KEYED), "key": (("e_u1",), KEYED), "columns": ((), {})}


def checked(way, level=None, design=None, attack=None, **options):
    design = design or boosted()
    log = columns_of(run_of(design, attack), WAYS[way][0])
    if level:
        log["e_level"] = level(log["e_level"])
    return loopmark.detect(design, log, **WAYS[way][1], **options)


def put(value, start=3000, stop=3100):
    return lambda level: np.where(
        (start <= np.arange(len(level))) & (np.arange(len(level)) < stop), value, level
    )


def anomalies(result):
    return [alarm for alarm in result.alarms if alarm.kind == "anomaly"]


@pytest.mark.parametrize("way", WAYS)
def test_a_log_gives_the_alarms_of_the_live_loop(way):
    design, run = boosted(), run_of(boosted(), REPLAY)
    loop = design.start(**KEYED)
    for y in run.y:
        loop.step(y)
    found = checked(way, attack=REPLAY)
    assert found.alarms == tuple(loop.alarms) and "spoofed" in {alarm.kind for alarm in found.alarms}
    assert found.loud_share == np.mean(run.level > 1) > 0.1 and not found.notes
    assert checked(way).verdict == "verified"
    np.testing.assert_array_equal(found.columns()["e_level"], run.level)


def test_a_stored_log_still_keeps_the_rule_for_the_level():
    """It has a replay from sample 600 to 800."""
    found = loopmark.detect(boosted(), STORED / "log-1-boosted.csv", **KEYED)
    assert not found.notes and found.verified["y1"] > 800
    assert "spoofed" in {each.kind for each in found.alarms}
    assert all(600 <= each.start < 800 for each in found.alarms)


@pytest.mark.parametrize("pole", [0, 0.9])
@pytest.mark.parametrize(("rows", "word"), [(1, "late"), (-1, "early")])
def test_a_level_that_is_a_row_off_is_refused_and_not_called_forged(pole, rows, word):
    with pytest.raises(LoopmarkError, match=f"one row {word}.*just after `step`"):
        checked("columns", lambda level: np.roll(level, rows), boosted(pole=pole))


@pytest.mark.parametrize("way", WAYS)
def test_a_level_that_is_empty_unless_it_changes_is_refused_with_the_cure(way):
    with pytest.raises(LoopmarkError, match=r"empty in most rows.*fill each empty cell"):
        checked(way, lambda level: np.where(np.diff(level, prepend=0) != 0, level, np.nan))


def test_other_tests_see_the_watermark_as_applied():
    design, run, seen = boosted(), run_of(boosted()), []
    log = columns_of(run, ["e_u1"])

    def own(signals):
        seen.append(signals)
        return signals.residuals[:, 0] ** 2

    found = loopmark.detect(design, log, test=own, threshold=40.0, **KEYED)
    np.testing.assert_allclose(seen[0].e, run.e)
    assert (seen[0].level == run.level).all() and (found.columns()["e_level"] == run.level).all()
    keyed, logged = loopmark.deviations(design, log, **KEYED), loopmark.deviations(design, run)
    np.testing.assert_allclose(keyed.correlation, logged.correlation)
    windows = loopmark.detect(design, log, test="wishart", window=20, alpha=0.02, **KEYED)
    assert windows.rejected < 15 and windows.windows > 240  # 5 are expected


def test_a_model_and_a_log_that_disagree_on_the_boost_are_refused():
    log = columns_of(run_of(boosted()))
    for options in (KEYED, {}):
        with pytest.raises(LoopmarkError, match=r"no column e_level.*--map e_level=COLUMN"):
            loopmark.detect(boosted(), columns_of(run_of(boosted()), ["e_level"]), **options)
        with pytest.raises(LoopmarkError, match=r"e_level is [\d.]+ at sample .* has no boost"):
            loopmark.detect(boosted(1), log, **options)
    with pytest.raises(LoopmarkError, match="never from 1 to the model's boost of 4"):
        checked("key", lambda level: 0 * level)
    steady = columns_of(run_of(boosted(1)))
    assert loopmark.detect(boosted(1), steady | {"e_level": np.ones(5000)}).verdict == "verified"
    log["TIC.gain"] = log.pop("e_level")
    assert loopmark.detect(boosted(), log, mapping={"e_level": "TIC.gain"}).verdict == "verified"


def test_signals_that_are_named_level_keep_their_columns():
    watermark = {"covariance": 0.02}
    for boost in (1, 4):
        design = small(LAG | {"inputs": ["level"]}, watermark=watermark | {"boost": boost})
        run = run_of(design)
        assert (run.columns()["e_level"] == run.e[:, 0]).all()
        assert ("watermark_level" in run.columns()) == (boost > 1)
        assert (
            loopmark.detect(design, run).verdict
            == loopmark.detect(design, run, **KEYED).verdict
            == "verified"
        )
    tank = small(LAG | {"outputs": ["level"]}, watermark=watermark)
    with_its_error = columns_of(run_of(tank)) | {"e_level": -10 * run_of(tank).y[:, 0]}
    assert loopmark.detect(tank, with_its_error).verdict == "verified"
    pl.DataFrame(with_its_error).unpivot(index="time", variable_name="tag").write_csv("long.csv")
    assert loopmark.detect(tank, "long.csv").verdict == "verified"
    loud = small(LAG | {"outputs": ["level"]}, watermark=watermark | {"boost": 4})
    pl.DataFrame(run_of(loud).columns()).unpivot(index="time", variable_name="tag").write_csv("long.csv")
    assert loopmark.detect(loud, "long.csv", **KEYED).verdict == "verified"
    with pytest.raises(LoopmarkError, match="has no boost"):
        loopmark.detect(tank, "long.csv")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("edit", "said"),
    [
        *(
            (put(value, stop=3003), "At sample 3,000 .* none of the levels")
            for value in (9, 2, 0, -1, np.inf)
        ),
        (put(4.0), "At sample 3,000 .* changed faster"),
        (lambda level: np.random.default_rng(0).permutation(level), "changed faster"),
        (lambda level: np.full_like(level, 4.0), "longer than the cap"),
    ],
)
def test_a_level_that_breaks_the_rule_is_an_anomaly(way, edit, said):
    found = checked(way, edit)
    assert anomalies(found) and re.search(said, " ".join(found.notes))


def test_a_loop_that_never_challenges_is_found_out():
    steady = columns_of(run_of(boosted(1), Attack("twin", start=1000)))
    found = loopmark.detect(boosted(), steady | {"e_level": np.ones(5000)}, **KEYED)
    (note,) = on_levels(found.notes)
    assert "stayed at 1 while the echo was plainly missing" in note and anomalies(found)[-1].end > 1000


@pytest.mark.parametrize(
    ("edit", "refused"),
    [(np.ones_like, False), (lambda level: np.roll(level, 1), True), (put(1.0, 2000, 4000), False)],
)
def test_a_level_that_was_not_applied_is_noticed(edit, refused):
    both = checked("both", edit)
    assert anomalies(both) and "not the key's times the stated level" in " ".join(both.notes)
    if refused:
        with pytest.raises(LoopmarkError, match="e_level"):
            checked("columns", edit)
    else:
        assert "e_level" in " ".join(checked("columns", edit).notes)
    commands = checked("key", edit, boosted(pole=0))
    assert anomalies(commands) and "commands carry a louder watermark" in " ".join(commands.notes)


def test_a_level_that_the_commands_fall_short_of_is_only_a_note():
    found = checked("key", put(4.0), boosted(pole=0))
    assert not found.alarms and "commands carry a quieter watermark" in found.notes[0]


def _holes(log, names):
    for start in range(100, 4900, 290):
        for name in names:
            log[name][start : start + 120] = np.nan
    return log


HONEST = {
    "cut": lambda log: {name: values[2700:] for name, values in log.items()},
    "rounded": lambda log: {
        name: values.round(2 if name == "e_level" else 4) for name, values in log.items()
    },
    "readings lost by the logger": lambda log: _holes(log, ["y1"]),
    "levels lost": lambda log: _holes(log, ["e_level"]),
    "rows lost": lambda log: {name: values[np.arange(5000) % 700 < 600] for name, values in log.items()},
}


@pytest.mark.parametrize("attack", [None, REPLAY, Attack("twin", start=500)])
@pytest.mark.parametrize("fault", HONEST)
def test_an_honest_loop_never_breaks_the_rule(fault, attack):
    log = HONEST[fault](columns_of(run_of(boosted(), attack)))
    for options in ({}, KEYED | {"first_sample": int(log["time"][0])}):
        assert not on_levels(loopmark.detect(boosted(), log, **options).notes)


def test_challenges_on_request_manual_and_other_settings_break_no_rule():
    def ask(loop, sample):
        if sample % 900 < 200:
            loop.challenge()

    log = driven(boosted(), 4000, ask, manual=range(1000, 1300), lost=range(1850, 1858))
    strict = boosted(false_alarm_interval=1e12, forgery_risk=1e-9, gain_tolerance=0.3, max_unverified=4000)
    for design in (boosted(), strict):
        found = loopmark.detect(design, log, mapping={"manual": "manual"}, **KEYED)
        assert not found.alarms and not on_levels(found.notes)
        assert any("no reason in the data" in note for note in found.notes)


@pytest.mark.parametrize(
    "actuator", [lambda u: np.clip(u, -0.1, 0.5), lambda u: 1.15 * u], ids=["stops", "gain"]
)
@pytest.mark.parametrize("pole", [0, 0.9])
def test_commands_as_an_actuator_took_them_raise_no_alarm_on_the_level(pole, actuator):
    design = boosted(pole=pole)
    found = loopmark.detect(design, driven(design, 12_000, actuator=actuator), **KEYED)
    assert not [note for note in found.notes if "louder" in note or "broke the rule" in note]


def test_a_historian_may_store_the_level_on_change():
    run = run_of(boosted(), REPLAY)
    wide = pl.DataFrame(run.columns())
    long = wide.unpivot(index="time", variable_name="tag")
    long.filter((pl.col("tag") != "e_level") | pl.col("value").diff().ne_missing(0.0)).write_csv("log.csv")
    found = loopmark.detect(boosted(), "log.csv")
    assert found.alarms == checked("columns", attack=REPLAY).alarms and not found.notes


def test_the_command_and_its_report_show_the_challenges():
    run = run_of(boosted(), REPLAY)
    write_boosted("model.toml")
    run.save("log.csv")
    said = f"loud, in a challenge, for {np.mean(run.level > 1):.1%} of the time"
    assert said in cli("detect", "model.toml", "log.csv", "--report", "log.html").out and said in repr(run)
    assert any("watermark's level" in (text or "") for text in pictures("log.html")[1])
    assert (
        cli("inspect", "log.csv", "--model", "model.toml", "--json").json["columns"][-1]["signal"]
        == "e_level"
    )
    worded = pl.col("e_level").cast(str).replace({"4.0": "loud"})
    pl.DataFrame(run.columns()).with_columns(worded).write_csv("log.csv")
    refused = cli("detect", "model.toml", "log.csv")
    assert refused.status == 2 and "e_level" in refused.err and "loud" in refused.err


def test_a_long_run_keeps_its_mean_levels():
    level, loudness = np.where(np.arange(100_000) >= 75_000, 4.0, 1.0), Loudness(7)
    level[:5000] = np.nan
    for first in range(0, len(level), 999):
        loudness.add(7 + first, level[first : first + 999])
    at = np.searchsorted(loudness.edges, [1000, 50_000, 90_000])
    np.testing.assert_array_equal(loudness.means[at], [np.nan, 1.0, 4.0])
    assert loudness.share == 25 / 95
