"""A shaped watermark in the live step, the scan and the monitor."""

import numpy as np
import pytest
from support.alarms import kinds
from support.keys import KEY, NONCE
from support.monitor import expected, telemetry, watch
from support.plants import LAG, small
from support.watch_process import episodes

import loopmark
from loopmark import Attack, LoopmarkError


def test_the_step_the_scan_the_monitor_and_the_key_agree(shaped):
    log = loopmark.simulate(shaped, 3000, key=KEY, nonce=NONCE, attack=Attack("replay", start=2000, end=2600))
    loop, found = shaped.start(KEY, NONCE), loopmark.detect(shaped, log)
    np.testing.assert_allclose(
        [(loop.step(y), loop.watermark) for y in log.y], np.stack([log.u, log.e], 1), atol=1e-12
    )
    assert loop.alarms == found.alarms and loop.verified == found.verified and kinds(found, "spoofed")
    assert not any("The watermark on" in note for note in found.notes)
    bare = {name: column[700:] for name, column in log.columns().items() if not name.startswith("e_")}
    later = loopmark.detect(shaped, bare, key=KEY, nonce=NONCE, first_sample=700)
    assert 2000 < kinds(later, "spoofed")[0].start < 2600
    assert episodes(watch(shaped, telemetry(log, NONCE))[0]) == expected(shaped, log)


def test_a_wrong_key_is_noticed(shaped):
    log = loopmark.simulate(shaped, 5000, key=KEY, nonce=NONCE)
    with pytest.raises(LoopmarkError, match="do not carry this watermark"):
        loopmark.detect(shaped, log, key=bytes(32), nonce=NONCE)
    for key in (bytes(32), KEY):
        events, _ = watch(shaped, telemetry(log, NONCE), key=key)
        assert any(event["event"] == "unchecked" for event in events) == (key != KEY)


def test_gaps_manual_and_a_restart_raise_nothing(shaped, tmp_path):
    log = loopmark.simulate(shaped, 60_000, key=KEY, nonce=NONCE)
    messages = telemetry(log, NONCE)
    first, _ = watch(shaped, messages[:1000], tmp_path / "state")
    second, _ = watch(shaped, messages[1000:2000] + messages[58_000:], tmp_path / "state")
    assert not [event for event in first + second if event.get("kind") == "spoofed"]
    design, y, rows = small(LAG, watermark={"covariance": 0.05, "filter": [1.6, -0.7]}), 0.0, []
    loop, random = design.start(KEY, NONCE), np.random.default_rng(0)
    for t in range(6000):
        seen, manual = y + 0.1 * random.standard_normal(), t % 1000 > 800
        (u,) = loop.step([seen], command=[0.0], manual=manual)
        rows.append([seen, u, *loop.watermark, manual])
        y = 0.8 * y + 0.5 * u + 0.1 * random.standard_normal()
    table = dict(zip(("y1", "u1", "e_u1", "mode"), np.transpose(rows), strict=True))
    found = loopmark.detect(design, table, mapping={"manual": "mode"})
    assert not loop.alarms and {span.reason for span in found.unproved} == {"manual"}
    assert found.verified == loop.verified and not any("watermark" in note for note in found.notes)
