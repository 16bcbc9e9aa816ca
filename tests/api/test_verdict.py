"""What `detect` and `design` say of what was proved."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from support.command import cli
from support.keys import KEY, NONCE
from support.logs import as_log
from support.paths import VEHICLE
from support.plants import small

import loopmark
from loopmark import Attack

HEATER = """format = 1
[plant]
dt = 1
A = [[0.9]]
B = [[0.1]]
C = [[1]]
input_min = -20
input_max = 20
[noise]
process = 1e-3
measurement = 1e-2
[controller]
external = true
[watermark]
covariance = 1.0
"""


@pytest.fixture
def heater():
    Path("heater.toml").write_text(HEATER)
    return loopmark.load("heater.toml")


def open_loop(design, e, bias=0.0):
    random, u = np.random.default_rng(5), np.clip(np.clip(bias, -20, 20) + e, -20, 20)
    y = signal.lfilter([0, 1], [1, -0.9], 0.1 * u + random.normal(0, 1e-3**0.5, len(u)))
    return as_log(design, *(column[:, None] for column in (y + random.normal(0, 0.1, len(u)), u, e)))


def noise(count):
    return np.random.default_rng(0).standard_normal(count)


def spans(result):
    return [(span.start, span.end, span.reason) for span in result.unproved]


def test_the_three_verdicts_and_their_exit_statuses(heater):
    for name, samples, attack in (
        ("live", 3000, None),
        ("short", 40, None),
        ("bad", 3000, Attack("replay", start=1500)),
    ):
        loopmark.simulate(heater, samples, attack=attack).save(f"{name}.csv")
    for name, verdict, status, strict in (
        ("live", "verified", 0, 0),
        ("short", "inconclusive", 0, 3),
        ("bad", "alarm", 1, 1),
    ):
        result = cli("detect", "heater.toml", f"{name}.csv", "--json")
        assert (result.json["verdict"], result.status) == (verdict, status)
        assert cli("detect", "heater.toml", f"{name}.csv", "--strict").status == strict
    assert result.json["verified"]["y1"] < 1500 and result.json["unproved"][0]["end"] == 2999
    short = cli("detect", "heater.toml", "short.csv", "--report", "r.html")
    assert short.out.startswith("INCONCLUSIVE") and "0 to 39: the log is too short" in short.out
    page = Path("r.html").read_text()
    assert page.index("INCONCLUSIVE") < page.index("0 to 39: the log is too short") < page.index("<img")
    assert cli("detect", "heater.toml", "short.csv", "--json").json["verified"] == {"y1": None}
    for names, status in ((["live", "short"], 3), (["short", "bad"], 1), (["live", "none"], 2)):
        assert cli("detect", "heater.toml", *(f"{name}.csv" for name in names), "--strict").status == status


def test_a_baseline_proves_nothing(heater):
    result = loopmark.detect(heater, loopmark.simulate(heater, 3000), test="chi2")
    assert (result.verdict, result.verified) == ("inconclusive", {"y1": None})


def test_a_watermark_that_stops_leaves_the_rest_unproved(heater):
    result = loopmark.detect(heater, open_loop(heater, noise(3000) * (np.arange(3000) < 2900)))
    assert result.verdict == "inconclusive" and spans(result) == [(2900, 2999, "watermark off")]


def test_hours_without_a_watermark_do_not_stop_the_check(heater):
    on = np.abs(np.arange(160_000) - 150_000) < 10_000
    result = loopmark.detect(heater, open_loop(heater, noise(160_000) * on))
    assert spans(result) == [(0, 140_000, "watermark off")] and result.verified["y1"] > 159_000
    assert not result.alarms and len(result.notes) == 1


def test_a_rounded_watermark_and_a_few_holes_are_still_verified(heater):
    log = open_loop(heater, np.round(noise(5000), 1))
    log["y1"][[700, 701, 2047, 2048, 3000]] = np.nan
    assert loopmark.detect(heater, log).verdict == "verified"


def test_missing_readings_are_named(heater):
    log = open_loop(heater, noise(5000))
    log["y1"][2040:2060] = np.nan
    assert spans(loopmark.detect(heater, log)) == [(2040, 2059, "missing")]
    log["y1"] = np.where(np.arange(5000) % 10 == 0, np.roll(log["y1"], 999), np.nan)
    result = loopmark.detect(heater, log, report="r.html")
    assert result.verdict != "verified" and spans(result) == [(0, 4999, "missing")]


def test_a_replay_under_saturation_is_never_verified_and_says_why(heater):
    log = open_loop(heater, noise(2000), bias=30) | {
        "y1": open_loop(heater, noise(4000)[2000:], bias=30)["y1"]
    }
    result = loopmark.detect(heater, log)
    assert result.verified == {"y1": None} and spans(result) == [(0, 1999, "saturated")]


def test_a_forgery_that_has_ended_stays_unproved(heater):
    log = open_loop(heater, noise(9000))
    log["y1"][3000:6000] = 5 * noise(9000)[6000:]
    ((start, end, reason),) = spans(loopmark.detect(heater, log))
    assert 2500 < start <= 3000 and 5500 < end < 6500 and reason == "no proof"


@pytest.mark.parametrize("spoil", [lambda e: signal.lfilter([0.8], [1, -0.6], e), lambda e: e + 0.5])
def test_a_predictable_watermark_proves_nothing(heater, spoil):
    result = loopmark.detect(heater, open_loop(heater, spoil(noise(3000))))
    assert result.verified == {"y1": None} and spans(result) == [(0, 2999, "predictable watermark")]
    assert "no sensor can be proved live" in " ".join(result.notes)


def test_a_sensor_that_the_watermark_cannot_reach_has_no_proof_and_no_limit():
    plant = {"dt": 1, "A": np.diag([0.5, 0.5]), "B": [[1], [0]], "C": np.eye(2)}
    design = small(plant, detector={"max_unverified": "auto"})
    result = loopmark.detect(design, loopmark.simulate(design, 3000))
    assert design.max_unverified["y1"] < 3000 < design.max_unverified["y2"] == np.inf
    assert result.verdict == "inconclusive" and result.verified["y2"] is None
    assert spans(result) == [(0, 2999, "unreachable")]


def test_design_states_each_limit_and_says_which_are_useless_or_too_tight():
    Path("white.toml").write_text(white := VEHICLE.read_text().replace('shape = "auto"', ""))
    shown, document = cli("design", "white.toml"), cli("design", "white.toml", "--json").json
    limits = document["max_unverified"]
    assert f"{limits['distance']:,.0f} samples" in shown.out and "No useful timeout for lateral" in shown.err
    assert all(document["proof_age"][name] < limit for name, limit in limits.items())
    Path("tight.toml").write_text(white.replace('"auto"', "5000"))
    note = cli("design", "tight.toml").err
    assert "expect false `unverified`" in note and "heading" in note and "distance" not in note


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("start", "stop"), [(2400, 3000), (2960, 3000), (1200, 1800)])
def test_an_actuator_that_sits_at_its_limit_leaves_that_span_unproved(known, start, stop):
    """The limit on a proof's age is far longer than the span, and the model may not know of any stop."""
    plant = {"dt": 1, "A": [[0.9]], "B": [[0.1]], "C": [[1]]} | ({"input_max": 4} if known else {})
    tables = {"noise": {"process": 1e-3, "measurement": 1e-2}, "controller": {"external": True}}
    design, random = small(plant, watermark={"covariance": 0.2}, **tables), np.random.default_rng(1)
    e = 0.2**0.5 * noise(3000)
    u = np.concatenate([e[:start], np.full(stop - start, 4.0), e[stop:]])
    y = signal.lfilter([0, 1], [1, -0.9], 0.1 * u + random.normal(0, 1e-3**0.5, 3000))
    result = loopmark.detect(design, {"y1": y + random.normal(0, 0.1, 3000), "u1": u, "e_u1": e})
    assert result.verdict == "inconclusive" and (start, stop - 1, "saturated") in spans(result)


def test_a_brief_touch_of_the_limit_is_still_verified(heater):
    bias = 30.0 * (np.abs(np.arange(3000) - 1500) < 15)
    assert loopmark.detect(heater, open_loop(heater, noise(3000), bias)).verdict != "inconclusive"


def test_saturation_is_blamed_only_for_the_samples_that_had_it(heater):
    log = open_loop(heater, noise(3000), bias=30.0 * (np.arange(3000) >= 2000))
    log["y1"][1000:] = 3 * noise(5000)[3000:]
    (start, end, reason), saturated = spans(loopmark.detect(heater, log))
    assert 800 < start <= 1000 and abs(end - 2000) < 16 and reason == "no proof"
    assert saturated[0] == end + 1 and saturated[1:] == (2999, "saturated")


@pytest.mark.parametrize(("trip", "cut"), [(0.15, 0.0), (0.15, 0.5), (0.25, 0.5)])
def test_an_interlock_on_the_loops_own_reading_raises_nothing(trip, cut):
    """It holds or cuts the valve in manual for as long as the reading is high."""
    plant = {"dt": 1, "A": [[0.92]], "B": [[0.12]], "C": [[1]]}
    tables = {"noise": {"process": 4e-4, "measurement": 1e-2}, "controller": {"external": True}}
    loop = small(plant, watermark={"covariance": 0.1}, **tables).start(KEY, NONCE)
    level = integral = trips = 0.0
    for sensed, pushed in np.random.default_rng(0).standard_normal((30_000, 2)).tolist():
        y = level + 0.1 * sensed
        integral, trips = integral - 0.08 * y * (y <= trip), trips + (y > trip)
        u = loop.step([y], command=[integral - (cut if y > trip else 1.2 * y)], manual=y > trip)[0]
        level = 0.92 * level + 0.12 * u + 0.02 * pushed
    assert trips > 600 and loop.alarms == () and loop.verified["y1"] > 28_000
