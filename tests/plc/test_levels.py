"""`protect` with a watermark that has a boost."""

import operator
import urllib.request
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support.boosted import KEYED, boosted, on_levels
from support.command import cli
from support.keys import KEY, NONCE
from support.node_plc import Running
from support.simulated_plc import Plc, nodes, tag_flags, tank_model
from support.watch_process import Watch

import loopmark
from loopmark.detection.challenge.level import LOUD_CAP, URGENT
from loopmark.monitoring.store import Store
from loopmark.monitoring.watcher import Watcher
from loopmark.plc.opcua.address import Address
from loopmark.plc.protection import Assignment, _Protected
from loopmark.plc.sampler import Gap, Row
from loopmark.plc.wiring import wire_design

TAGS = {name: f"ns=2;s={name}" for name in ("y1", "u1", "e_u1")}


def assigned(design, tags=TAGS, limit=5, url="opc.tcp://127.0.0.1:1", log=None):
    """It connects to nothing."""
    compiled = design._compiled
    return Assignment(compiled, wire_design("loop", compiled, Address.parse(url), tags, limit, "none"), log)


def boosted_tank(dt=0.1):
    path = tank_model(Path("tank.toml"), dt)
    path.write_text(path.read_text().replace("covariance = 1", "covariance = 1\nboost = 3"))
    return path


def played(samples, behind, forged_from, began=1.8e9, lost=range(0)):
    """The sampler's part against a plant in this process, with the checks so many samples behind."""
    loop, random, x, news = assigned(boosted(), log=Path("run.csv")), np.random.default_rng(0), 0.0, []
    sampler, watcher = loop.sampler(), Watcher([loop.route], Store(None), lambda _: None, None, operator.eq)
    protected, sampler.began = _Protected(loop, loop.route, sampler, watcher), began
    for sample, quiet in enumerate(loop.design.stream(KEY, NONCE).samples(0, samples)):
        level, heeded = sampler.levels.take(sample)
        y, e = np.array([x + 0.1 * random.normal()]), level * quiet
        u = e - 0.3 * y
        news.append(
            Gap(sample, 1, "", 0 * e, level)
            if sample in lost
            else Row(sample, y, u, e, level=level, heeded=heeded)
        )
        x = 0.8 * x + 0.5 * (u - e * (sample >= forged_from or sample in lost))[0] + 0.1 * random.normal()
        while len(news) > behind(sample):
            protected.hear(news.pop(0))
    return watcher.finish()


@pytest.mark.parametrize(
    "behind",
    [lambda _: 0, lambda _: 12, lambda sample: 200 * (1000 < sample < 1500)],
    ids=["0", "12", "stall"],
)
def test_its_log_keeps_the_rule_however_far_behind_the_checks_are(behind):
    totals = played(2000, behind, forged_from=1000, lost=range(300, 306))
    level = pl.read_csv("run.csv", infer_schema_length=None)["e_level"].to_numpy()
    assert totals["spoofed"] and np.mean(level[:1000] > 1) < 0.1 < 0.3 < np.mean(level[1000:] > 1)
    for options in ({}, KEYED):
        found = loopmark.detect(boosted(), "run.csv", **options)
        assert not on_levels(found.notes) and min(alarm.start for alarm in found.alarms) >= 1000


def test_a_restart_in_a_challenge_breaks_no_rule():
    played(700, lambda _: 0, forged_from=0)
    assert pl.read_csv("run.csv")["e_level"][-1] == 4
    played(700, lambda _: 0, forged_from=0, began=1.8e9 + 700)
    assert not on_levels(loopmark.detect(boosted(), "run.csv").notes)


def test_the_level_keeps_its_cap_whatever_is_wanted_and_falls_when_nobody_checks():
    levels, taken = assigned(boosted()).sampler().levels, []
    for sample in range(40_000):
        levels.want(URGENT, sample - 1)
        taken.append(levels.take(sample)[0])
    assert max(taken) == 4 and np.mean(np.array(taken[10_000:]) > 1) == pytest.approx(LOUD_CAP, abs=0.01)
    levels.rest(10**12)
    assert {levels.take(10**12 + sample) for sample in range(100)} == {(1.0, False)}


def test_a_limit_that_is_too_tight_for_a_challenge_is_named_at_the_start():
    assert (
        "in a challenge, 0.566" in (said := assigned(boosted(), limit=1).cautions()[0]) and "to 1.71" in said
    )
    assert "cut short" not in " ".join(assigned(boosted(), limit=1.71).cautions())


def test_a_loud_bias_keeps_to_its_limit_and_its_rate_limit():
    text = boosted_tank(0.05).read_text()
    Path("tank.toml").write_text(text.replace("input_offset", "input_rate_limit = 10\ninput_offset"))
    # A design would lower the boost to suit that limit, so this one has the watermark of a model without it.
    design, loud = loopmark.load("tank.toml"), loopmark.load("tank.toml", plant={"input_rate_limit": None})
    design = replace(design, _compiled=replace(design._compiled, watermark=loud._compiled.watermark))
    with Plc() as plc:
        sampler, sent = assigned(design, nodes(), 0.6, plc.url).sampler(), [0.0]
        write = sampler.writer.write

        def spy(session, values):
            sent.append(values["e_valve"])
            return write(session, values)

        sampler.writer.write = spy
        sampler.levels.want(URGENT, 10**9)
        with Running(sampler) as running:
            running.marks(30)
        assert plc.tell("status")["bias"] == [0]
    assert {row.level for row in running.news[0]} == {3.0}
    steps = np.abs(np.diff(sent))[np.array(sent[1:]) != 0]
    assert steps.max() == pytest.approx(0.5, abs=1e-6) and 0.5 < np.abs(sent).max() <= 0.6


def test_protect_challenges_a_replay():
    model, flags = boosted_tank(), [*tag_flags(nodes("verified")), "--limit", 10, "--log", "run.csv"]
    with Plc() as plc, Watch(model, plc.url, *flags, "--metrics-port", 0, command="protect") as guard:
        port = guard.wait_for("metrics")["port"]
        plc.until(lambda status: all(status["verified"]))
        plc.tell("replay")
        replayed = len(pl.read_csv("run.csv"))
        plc.until(lambda _: any(each.get("kind") in ("spoofed", "unverified") for each in guard.events))
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            metrics = dict(line.split() for line in page.read().decode().splitlines() if line[0] != "#")
        assert guard.stop() == 1 and plc.tell("status")["bias"] == [0]
    assert float(metrics['loopmark_loud_total{loop="tank"}']) > 0
    assert float(metrics['loopmark_level{loop="tank"}']) in (1, 3)
    assert pl.read_csv("run.csv")["e_level"][replayed:].max() == 3
    found = cli("detect", model, "run.csv", "--json").json
    assert found["verdict"] == "alarm" and not [
        note for note in found["notes"] if "stated" in note or "rule" in note
    ]
