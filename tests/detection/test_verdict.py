"""The moves between a sensor's states, and the rule that each `spoofed` alarm needs new evidence."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.paths import ROOT
from support.plants import vehicle

import loopmark
from loopmark import Attack
from loopmark.detection import verdict
from loopmark.detection.evidence import findings
from loopmark.native.jit import kernel
from loopmark.runtime.monitor import Monitor

SURE = 2 * findings.SURE


@kernel
def _judge(v, echo):
    verdict.read_findings(v)
    verdict.move_states(v, echo)


@kernel
def _read(v):
    verdict.read_findings(v)


class Staged:
    """The vehicle's verdict, with evidence on its first sensor that the test makes up."""

    def __init__(self):
        self.forgery = vehicle(0.005)._compiled.detector().tests[0].start()
        self.verdict, self.echo = self.forgery.verdict, self.forgery.echo
        self.own = next(each for each in self.echo.sums if each.subject == 0)

    def step(self, echo=0, plain=0, late=0, absence=0, differs=0, slumped=0, age=2):
        self.own.peak = self.echo.peaks[0] = 1.2 * echo
        self.echo.robust_peaks[0] = 1.2 * (echo and plain)
        rows = self.verdict.findings.reshape(-1, findings.FINDINGS)
        rows[0, [findings.ABSENCE, findings.DIFFERS, findings.SLUMPED]] = absence, differs, slumped
        rows[:, findings.TIME_LEFT], rows[:, findings.AGE] = (-late, 1, 1), age
        _judge(self.verdict, self.echo)
        return verdict.STATES[self.verdict.states[0]]


@pytest.mark.parametrize(
    ("evidence", "state"),
    [
        ({}, "trusted"),
        ({"absence": 2}, "trusted"),
        ({"echo": 1}, "doubted"),
        ({"echo": 1, "plain": 1}, "spoofed"),
        ({"echo": 1, "absence": 2}, "spoofed"),
        ({"echo": 1, "plain": 1, "differs": 1, "absence": 2}, "doubted"),
        ({"echo": 1, "differs": 1, "absence": SURE}, "spoofed"),
        ({"late": 1}, "unverified"),
        ({"absence": SURE}, "unverified"),
        ({"absence": SURE, "age": 0.5}, "trusted"),
        ({"late": 1, "echo": 1, "plain": 1}, "spoofed"),
        ({"slumped": 1, "differs": 1}, "weakened"),
    ],
)
def test_each_kind_of_evidence_leads_to_its_state_and_back(evidence, state):
    staged = Staged()
    assert staged.step(**evidence) == state
    assert staged.verdict.spoofed == (state == "spoofed") and not staged.verdict.states[1:3].any()
    assert staged.step() == "trusted"


def test_a_slump_raises_one_alarm_and_none_if_one_is_already_on():
    staged = Staged()
    assert staged.step(slumped=1, differs=1) == staged.step(differs=1) == "weakened"
    assert [staged.step(echo=1, differs=1) for _ in range(3)] == ["spoofed", "doubted", "doubted"]
    assert staged.step(echo=1, differs=1, absence=SURE) == "spoofed"
    assert staged.step(echo=1, differs=1, slumped=1) == "doubted"


@given(st.lists(st.tuples(*[st.booleans()] * 5, st.sampled_from([0, 2, SURE])), max_size=40))
def test_no_acceptance_of_a_hypothesis_raises_two_alarms(steps):
    """The bound on false `spoofed` alarms counts acceptances, whatever the other tests find."""
    staged, accepted, spent, state = Staged(), False, False, "trusted"
    for flip, plain, late, differs, slumped, absence in steps:
        accepted, spent = accepted != flip, spent and not flip
        before, state = state, staged.step(accepted, plain, late, absence, differs, slumped)
        if state == "spoofed" and before != "spoofed":
            assert accepted and not spent
            spent = True
        accepted = staged.own.peak > 0


def test_the_manual_has_the_same_table():
    section = (ROOT / "docs" / "method.md").read_text().split("## The verdict")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (\w+) \| (\w+) \| (If|Unless) (.+) \|$", section, re.MULTILINE)
    names = [*verdict.STATES, "any"]
    assert rows == [
        (names[start], names[end], "If" if holds else "Unless", verdict.CONDITIONS[condition])
        for start, end, condition, holds in verdict.MOVES
    ]


def test_no_test_imports_the_verdict_or_the_alarms():
    for path in (ROOT / "src" / "loopmark" / "detection" / "evidence").rglob("*.py"):
        assert not re.search(r"detection\.(verdict|forgery|alarms)", path.read_text()), path


def test_the_states_do_not_depend_on_how_the_samples_are_cut_into_blocks():
    design, random = vehicle(0.005), np.random.default_rng(0)
    log = loopmark.simulate(design, 5000, attack=Attack("scaling", start=1000, end=3000))
    whole, pieces, done, alarms = (
        Monitor(design._compiled.detector()),
        Monitor(design._compiled.detector()),
        0,
        [],
    )
    while done < 5000:
        part = slice(done, done := done + int(random.choice([1, 3, 8, 45])))
        alarms += pieces.feed(log.y[part], log.u[part], log.e[part])
    expected = whole.feed(log.y, log.u, log.e) + whole.active()
    assert set(alarms + pieces.active()) == set(expected)
    assert {alarm.kind for alarm in expected} >= {"spoofed", "changed"}


def test_a_slump_waits_for_the_next_watermarked_sample():
    staged = Staged()
    staged.verdict.findings[findings.SLUMPED] = 1
    _read(staged.verdict)
    assert staged.step(differs=1) == "weakened"
