"""Results as objects: in a notebook, and in a pickle."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from support.keys import KEY, NONCE
from support.model_file import write_model

import loopmark
from loopmark import Attack, LoopmarkError


@pytest.mark.filterwarnings("ignore:Glyph")
def test_results_show_themselves_in_a_notebook_and_functions_take_a_path():
    model, attack = Path(write_model()), Attack("replay", start=1000)
    run = loopmark.simulate(model, 2000, attack=attack)
    found, fitted = (
        loopmark.detect(model, run),
        loopmark.identify(loopmark.simulate(model, 2000), "power", "温度"),
    )
    campaign, deviations = loopmark.evaluate(model, 4, 1500, attack=attack), loopmark.deviations(model, run)
    for result, said, rows, column in (
        (run, "2,000 samples", 2000, "true_温度"),
        (found, "SPOOFED", 2000, "spoofed_statistic"),
        (fitted, "FIT TO DEPLOY", 500, "predicted_温度"),
        (campaign, "samples to any alarm", None, "high"),
        (deviations, "covariance", 2000, "sk_correlation"),
        (run.design, "power", 1, "replay_delay"),
    ):
        frame, figure = result.to_frame(), result.plot()
        assert said in repr(result) and len(repr(result)) < 2000
        assert type(result) is getattr(loopmark, type(result).__name__)
        assert isinstance(frame, pl.DataFrame) and column in frame and len(frame) == (rows or len(frame))
        assert len(pd.DataFrame(result.columns())) == len(frame) and any(ax.lines for ax in figure.axes)
        figure.savefig("figure.png")
        pyplot.close(figure)
    frame, alarm = found.to_frame(), next(each for each in found.alarms if each.kind == "spoofed")
    assert np.array_equal(frame["温度"], run.y[:, 0]) and np.array_equal(frame["e_power"], run.e[:, 0])
    assert frame["spoofed"].arg_max() == (frame["spoofed_statistic"] > 1).arg_max() == alarm.start
    assert loopmark.export_c(model, "c")[0].exists()
    with pytest.raises(LoopmarkError, match=r"Give its \.design"):
        loopmark.detect(fitted, run)


def test_a_result_does_not_draw_another_log_or_carry_a_key_into_a_pickle():
    run = loopmark.simulate(write_model(), 1500, key=KEY, nonce=NONCE)
    run.save("a.csv")
    found = loopmark.detect("m.toml", "a.csv", key=KEY, nonce=NONCE)
    assert KEY not in pickle.dumps(found) and pickle.loads(pickle.dumps(found)) == found
    with pytest.raises(LoopmarkError, match="lost its log"):
        pickle.loads(pickle.dumps(found)).plot()
    loopmark.simulate("m.toml", 1400, key=KEY, nonce=NONCE).save("a.csv")
    with pytest.raises(LoopmarkError, match="has changed"):
        found.to_frame()
