"""What `identify` proposes keeps to its budget on the real plant, and says what it could not try."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import workflow
from process import Process, Rig
from support.command import cli
from support.keys import KEY, NONCE
from support.level_loop import fitted, level_loop, sound

import loopmark
from loopmark import LoopmarkError
from loopmark.identification.restaging import restage
from loopmark.report.budgets import restaged_tasks

SLOW = Process(lag=100, dead_time=10, proportional=2, reset=100)


@cache
def identified(process, samples):
    log = workflow.excite(Rig(0, process), 1.0, samples, 0)
    return loopmark.identify(log, "valve", "level", dt=1, input_min=0, input_max=100)


def travel_and_spread(process, loop):
    rig, rows = Rig(1, process), []
    for _ in range(80_000):
        y = rig.measure()
        rig.actuate(u := loop.step(y, command=rig.control(y)) if loop else rig.control(y))
        rows.append((y[0], u[0]))
    y, u = np.transpose(rows)
    return np.array([np.abs(np.diff(u)).mean(), y.std()])


@pytest.mark.parametrize(("process", "samples"), [(Process(), 5000), (SLOW, 8000)])
def test_the_rigs_travel_and_spread_rise_by_no_more_than_the_budget(process, samples):
    found = identified(process, samples)
    assert not found.design.watermark_filter.size and "The proposed watermark:" in found.summary()
    found.save("m.toml", proposed=True)
    written = tomllib.loads(Path("m.toml").read_text())["watermark"]
    assert written == {"travel": 0.2, "spread": 0.25, "shape": "auto", "boost": 4}
    design = loopmark.load("m.toml")
    assert np.array_equal(design.watermark(KEY, NONCE, 9), found.proposal.watermark(KEY, NONCE, 9))
    loop = design.start(KEY, NONCE)
    marked, plain = travel_and_spread(process, loop), travel_and_spread(process, None)
    assert 0.8 < np.max((marked / plain - 1) / [0.2, 0.25]) <= 1 and not loop.alarms
    stated = found.as_dict()["proposal"]
    assert marked == pytest.approx([stated["travel"]["valve"]["with"], stated["rms"]["level"]], rel=0.1)


def test_the_rehearsal_of_the_proposal_is_what_the_rig_shows():
    found = identified(Process(), 5000)
    tried, text = found.as_dict()["proposal_rehearsal"], "\n".join(found.summary())
    delays = [workflow.protect_then_attack(found.proposal, Rig(k), 2000, 2000, k).delay for k in range(1, 13)]
    assert 0.5 < tried["measured_replay"] / np.mean(delays) < 2 and np.mean(delays) < 300
    own = [tried["travel"]["valve"]["log"], tried["spread"]["level"]["log"]]
    assert own == pytest.approx(travel_and_spread(Process(), None), rel=0.1) and not tried["alarms"]
    assert f"caught in {round(tried['measured_replay'])} samples" in text and "only predicted" in text


def test_a_proposal_whose_rehearsal_raises_an_alarm_is_not_fit():
    found = sound()
    found.save("m.toml", proposed=True)
    hasty = loopmark.load("m.toml", detector={"max_unverified": 20})._compiled
    assert "would raise `unverified`" in restaged_tasks(restage(hasty, found._record))[0]
    assert not restaged_tasks(found._restaged)


def test_each_budget_in_the_table_gives_its_delay_when_it_is_chosen():
    found = sound()
    found.save("m.toml", proposed=True)
    rows = found.as_dict()["budgets"]
    assert [row["travel"] for row in rows if row["proposed"]] == [0.2] and len(rows) == 4
    for row in rows:
        chosen = loopmark.load("m.toml", watermark={key: row[key] for key in ("travel", "spread")})
        assert chosen.replay_delay["level"] == pytest.approx(row["replay_delay"])
    assert rows[0]["expected_delay"] > rows[-1]["expected_delay"]
    assert sum(line.endswith("proposed") for line in found.summary()) == 1


def test_the_flags_choose_another_budget():
    pd.DataFrame(level_loop(dead_time=3)).to_csv("log.csv", index=False)
    flags = "--proposed", "--travel", 0.5, "--spread", "inf", "--boost", 1
    shown = cli("identify", "log.csv", "--inputs", "valve", "--outputs", "level", "-o", "m.toml", *flags)
    assert "Its budget is travel = 0.5, with boost = 1" in shown.out
    travel = cli("design", "m.toml", "--json").json["travel"]["valve"]
    assert 1.4 < travel["with"] / travel["without"] <= 1.5


def test_too_small_a_budget_is_raised_to_the_least_that_works():
    found = fitted(level_loop(dead_time=3), spread=1e-7)
    found.save("m.toml", proposed=True)
    spread = tomllib.loads(Path("m.toml").read_text())["watermark"]["spread"]
    assert f"The least budget that works is travel = 0.2 and spread = {spread:g}." in " ".join(found.notes)
    assert loopmark.load("m.toml").replay_delay == found.proposal.replay_delay
    assert found.as_dict()["proposal_rehearsal"]["measured_replay"] is None


def test_without_the_controller_the_proposal_is_as_quick_as_the_log_with_less_travel():
    rig, rows = Rig(0, SLOW), []
    for push in np.random.default_rng(0).standard_normal(8000):
        rows.append((50 + push, *rig.measure()))
        rig.actuate([50 + push])
    found = loopmark.identify(np.array(rows), [1], [2], dt=1)
    stated = found.as_dict()
    assert "[[controller.pid]]" in " ".join(found.notes) and not stated["budgets"]
    assert "predicted, not rehearsed" in "\n".join(found.summary())
    assert found.proposal.replay_delay["y1"] <= found.design.replay_delay["y1"]
    assert stated["proposal"]["travel"]["u1"]["watermark"] < 0.5 * 2 / np.sqrt(np.pi)
    found.save("m.toml", proposed=True)
    assert cli("design", "m.toml").status == 0


@pytest.mark.parametrize(
    ("wish", "words"),
    [
        ({"travel": 0}, "--travel is the share"),
        ({"spread": "25%"}, "--spread is the share"),
        ({"spread": np.nan}, "--spread is the share"),
        ({"travel": None, "spread": np.inf}, "needs a limit"),
        ({"boost": 0.5}, "--boost must be from 1"),
    ],
)
def test_a_wrong_budget_is_refused_before_the_log_is_read(wish, words):
    with pytest.raises(LoopmarkError, match=words):
        loopmark.identify("missing.csv", "valve", "level", **wish)
