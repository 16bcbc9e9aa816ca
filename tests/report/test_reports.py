"""What an engineer is shown: dates, units, verdicts on a design or a fit, and pages."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support.command import cli
from support.model_file import write_model
from support.pages import pictures
from support.plants import small
from support.statistics import assert_binomial
from support.watch_process import Watch

import loopmark
from loopmark import Attack
from loopmark.design.preview import preview, sizing
from loopmark.report.plots.detection import STANDINGS, standing
from loopmark.report.wording import proofs

LAG = {"dt": 1, "A": [[0.9]], "B": [[0.1]], "C": [[1]], "inputs": ["power"], "outputs": ["温度"]}
START = datetime(2026, 3, 4, 23, 50)


@pytest.fixture
def forged():
    """Rows 200 to 249 are lost, so that a sample is not its row."""
    run = loopmark.simulate(write_model(), 5000, attack=Attack("replay", start=3000, end=4500))
    return pd.DataFrame(run.columns()).drop(range(200, 250))


def moment(seconds):
    return START + timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        (lambda t: f"{moment(t):%Y-%m-%dT%H:%M:%S}", "%Y-%m-%d %H:%M:%S"),
        (lambda t: f"{moment(t):%Y-%m-%d %H:%M:%S}.250-03:30", "%Y-%m-%d %H:%M:%S.250-03:30"),
        (lambda t: f"{moment(t):%d.%m.%Y %H:%M:%S}", "%Y-%m-%d %H:%M:%S"),
        (lambda t: f"{moment(t):%m/%d/%Y %H:%M:%S}", "%Y-%m-%d %H:%M:%S"),
        (lambda t: f"{moment(t):%H:%M:%S}", "%H:%M:%S"),
        (lambda t: 1000 * round((moment(t) - datetime(1970, 1, 1)).total_seconds()), "%Y-%m-%d %H:%M:%SZ"),
    ],
)
def test_alarms_have_the_logs_own_date_and_time(forged, written, shown):
    forged.assign(time=forged["time"].map(written)).to_csv("log.csv", index=False)
    alarms = cli("detect", "m.toml", "log.csv", "--json").json["alarms"]
    assert any(alarm["end"] - alarm["start"] > 1200 for alarm in alarms)
    for alarm in alarms:
        assert [alarm["time"], alarm["end_time"]] == [
            f"{moment(alarm[key]):{shown}}" for key in ("start", "end")
        ]
    first = next(alarm["time"] for alarm in alarms if alarm["kind"] == "spoofed")
    assert first in cli("detect", "m.toml", "log.csv").out.splitlines()[0]


def test_dates_reach_the_page_the_frame_the_monitor_and_every_layout(forged):
    dated = forged.assign(time=forged["time"].map(moment))
    result = loopmark.detect("m.toml", dated, report="r.html")
    times = [f"{moment(alarm.start):%Y-%m-%d %H:%M:%S}" for alarm in result.alarms]
    assert (
        times[-1] in Path("r.html").read_text()
        and "sample, and time from 2026-03-04 23:50:00" in pictures("r.html")[1]
    )
    assert result.to_frame()["time"].to_list() == [moment(t) for t in range(5000)]
    for log in (dated, dated[::-1], dated.melt("time", var_name="tag"), dated.set_index("time")):
        assert [alarm.time for alarm in loopmark.detect("m.toml", log).alarms] == times
    with Watch("m.toml", "-") as watch:
        watch.send(dated.to_csv(index=False))
        assert watch.wait_for("alarm")["time"] == times[0]
    assert loopmark.detect("m.toml", forged).alarms[0].time is None


def test_a_date_that_may_put_the_day_or_the_month_first_is_shown_as_it_was_written(forged):
    stamps = forged["time"].map(lambda t: f"{datetime(2026, 3, 4) + timedelta(seconds=t):%m/%d/%Y %H:%M:%S}")
    alarm = loopmark.detect("m.toml", forged.assign(time=stamps)).alarms[0]
    assert alarm.time == stamps[alarm.start]


def test_an_identified_model_keeps_its_units_and_names_a_log_in_others():
    log = pd.DataFrame(loopmark.simulate(write_model(), 3000).columns())
    log.rename(columns={"温度": "温度 [degC]", "power": "power [kW]"}).to_csv("a.csv", index=False)
    assert cli("identify", "a.csv", "--inputs", "power", "--outputs", "温度", "-o", "f.toml").status == 0
    assert cli("design", "f.toml", "--json").json["units"] == {"温度": "degC", "power": "kW"}
    for unit, status, said in ((" [°C]", 0, ""), ("", 0, ""), (" [degF]", 2, "degF"), (" (warm)", 0, "warm")):
        log.rename(columns={"温度": f"温度{unit}"}).to_csv("b.csv", index=False)
        result = cli("detect", "f.toml", "b.csv")
        assert result.status == status and (
            f"温度 is in {said} in the log, and in degC" in result.err
        ) == bool(said)
        assert ("degC" in result.err) == bool(said)
    assert "Did you mean 'power'" in cli("design", write_model('units = {powr = "W"}')).err


def test_the_timeline_tells_verified_from_not_checked_changed_and_forged():
    design = loopmark.load(write_model())
    random = np.random.default_rng(0)
    e, gain = random.standard_normal(12_000), np.repeat([1, 1, 0.5, 0], 3000)
    e[3000:4500] = 0
    y = signal.lfilter([0, 1], [1, -0.9], 0.1 * gain * e + 0.03 * random.standard_normal(len(e)))
    y += 0.03 * random.standard_normal(len(e))
    result = loopmark.detect(design, {"温度": y, "power": e, "e_power": e})
    places = standing(result, "温度")
    at = [
        list(STANDINGS)[places[sample * len(places) // len(e)]] for sample in (1500, 3700, 5500, 8500, 11_000)
    ]
    assert at == ["verified", "not checked", "verified", "changed", "forged"]
    baseline = loopmark.detect(design, {"温度": y[:2000], "power": e[:2000]}, test="chi2")
    assert set(standing(baseline, "温度")) == {1}


def test_the_timeline_shows_the_start_of_a_caught_replay_as_unproved(design, replayed):
    result = loopmark.detect(design, replayed)
    for sensor in design.outputs:
        shown = [list(STANDINGS)[place] for place in standing(result, sensor)]
        assert (
            shown[700 * len(shown) // result.samples] in ("unproved", "forged") and "not checked" not in shown
        )


@pytest.mark.parametrize(
    ("changes", "task"),
    [
        ({}, None),
        ({"detector": ""}, "Add max_unverified"),
        ({"detector": "max_unverified = 20"}, "expect false `unverified`"),
        ({"size": 1e-5}, "variance at least"),
        ({"plant": "input_dead_band = 3"}, "Raise its variance to 9"),
    ],
)
def test_design_ends_by_saying_whether_it_is_fit_to_deploy(changes, task):
    shown, document = cli("design", write_model(**changes)).out, cli("design", "m.toml", "--json").json
    ending = shown.splitlines()[-2 if task else -1 :]
    assert ending[0].startswith("NOT YET FIT" if task else "FIT TO DEPLOY") and (task or "") in ending[-1]
    assert document["fit_to_deploy"] == (not task) and not re.search("k′|LQG|twin", shown)


def test_the_designs_pictures_agree_with_its_figures(monkeypatch):
    monkeypatch.setattr("loopmark.design.preview._SHOWN", 40_000)
    design = small(LAG, watermark={"covariance": 0.5, "shape": "auto"})._compiled
    run, effect = preview(design), design.effect
    np.testing.assert_allclose((run.marked - run.plain).std(axis=0), effect.rms_added, rtol=0.1)
    np.testing.assert_allclose(run.plain.std(axis=0), effect.rms_without, rtol=0.1)
    found = sizing(design)
    doubled = small(LAG, watermark={"covariance": 2.0, "filter": design.watermark_filter})
    assert found.twin[list(found.scales).index(2), 0] == pytest.approx(doubled.expected_delay["温度"])
    assert cli("design", write_model(), "--report", "d.html").status == 0
    assert "the difference" in pictures("d.html")[1] and "seconds to catch a replay" in pictures("d.html")[3]


def late_lag(seed, count, size=1.0):
    random = np.random.default_rng(seed)
    u = size * random.standard_normal(count)
    noise = signal.lfilter([0, 1], [1, -0.9], 0.1 * random.standard_normal(count))
    return {"u": u + 20, "y": 50 + 3 * (signal.lfilter([0, 0, 0, 0.2], [1, -0.8], u) + noise)}


def test_identify_ends_with_a_verdict_and_draws_its_evidence():
    for rows, ending in ((3000, "FIT TO DEPLOY"), (300, "too short to tell")):
        pd.DataFrame(late_lag(0, rows)).to_csv("a.csv", index=False)
        result = cli(
            "identify", "a.csv", "--inputs", "u", "--outputs", "y", "-o", "f.toml", "--report", "f.html"
        )
        assert ending in result.out.splitlines()[-1] and ending in Path("f.html").read_text()
        assert not re.search(r"-\d+(\.\d)?%|twin", result.out)
    assert ["measured" in pictures("f.html")[1], "95% range" in pictures("f.html")[3]] == [True, True]


def test_the_step_responses_range_holds_the_truth_as_often_as_it_says():
    from loopmark.identification.evidence import leave_outs, step_responses
    from loopmark.identification.fit import best_fit
    from loopmark.identification.reading import read_record
    from loopmark.identification.structure import find_structure
    from loopmark.runtime.source import LogOptions

    truth, held, widths = 3 * signal.lfilter([0, 0, 0, 0.2], [1, -0.8], np.ones(15))[-1], 0, []
    for seed in range(60):
        record = read_record(late_lag(seed, 1500), ["u"], ["y"], 1.0, LogOptions())
        fit = best_fit(record, find_structure(record), 2)
        steps = step_responses(fit, leave_outs(fit, record, 2), record)
        held += abs(steps.response[14, 0, 0] - truth) <= steps.margin[14, 0, 0]
        widths.append((steps.margin[14, 0, 0], steps.response[14, 0, 0]))
    assert_binomial(held, 60, 0.95)
    margins, responses = np.array(widths).T
    assert margins.mean() < 4 * responses.std()


def test_a_clean_campaign_reads_as_one_and_a_broken_promise_as_that():
    clean = cli("evaluate", write_model(), "--runs", 8, "--samples", 2000).out
    assert "none in 16,000 healthy samples" in clean and "kept so far" in clean
    Path("noisy.toml").write_text(Path("m.toml").read_text().replace("1e-3", "1e-2"))
    assert "BROKEN" in cli("evaluate", "m.toml", "--plant", "noisy.toml", "--runs", 8, "--samples", 2000).out


def test_a_forgery_that_a_slow_proof_bridges_is_still_listed_as_not_proved():
    alarms = [(100, 300, "spoofed", "ab"), (200, 400, "unverified", "a"), (500, 600, "anomaly", "abc")]
    result = loopmark.Detection(
        1000,
        tuple(loopmark.Alarm(start, end, kind, tuple(names)) for start, end, kind, names in alarms),
        {},
        {},
        (),
        "default",
        verified=dict.fromkeys("abc", 900),
        unproved=(loopmark.Span("b", 50, 350, "no proof"),),
    )
    assert [lines for *_, lines in proofs(result)] == [
        ["100 to 400: called forged"],
        ["50 to 350: the readings did not show the watermark"],
        [],
    ]
