"""A watermark that repeats proves nothing."""

import numpy as np
import pandas as pd
from support.command import cli
from support.keys import KEY, NONCE
from support.plants import small

import loopmark


def test_a_watermark_that_repeats_in_another_log_proves_nothing(model):
    design = loopmark.load(model)
    for name, seed, nonce, first, digits in (
        ("a", 1, NONCE, 0, 12),
        ("b", 2, bytes(12), 0, 12),
        ("c", 3, NONCE, 777, 4),
    ):
        log = loopmark.simulate(design, 9000, seed=seed, key=KEY, nonce=nonce)
        pd.DataFrame(log.columns())[first:].round(digits).to_csv(f"{name}.csv", index=False)
    found = cli("detect", model, "a.csv", "b.csv", "c.csv", "--strict", "--json")
    assert [log["verdict"] for log in found.json["logs"]] == ["inconclusive", "verified", "inconclusive"]
    assert found.status == 3 and "it is that of c.csv" in found.err and "fresh nonce" in found.err
    assert cli("detect", model, "a.csv", "b.csv", "a.csv", "--strict").status == 0


def test_a_watermark_that_repeats_itself_proves_nothing():
    design, random = small({"dt": 1, "A": [[0.0]], "B": [[1]], "C": [[1]]}), np.random.default_rng(0)
    e = np.tile(random.normal(0, 0.1, 1000), 3)
    result = loopmark.detect(design, {"u1": e, "e_u1": e, "y1": np.roll(e, 1) + random.normal(0, 0.14, 3000)})
    assert result.verified == {"y1": None} and "repeats itself" in " ".join(result.notes)
