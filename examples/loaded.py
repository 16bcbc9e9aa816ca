"""Models with ranges, and how near the `creep` attack gets to each one's `max_error`.

python examples/loaded.py
"""

import numpy as np

import loopmark


def on_input(name: str, ends: object) -> dict:
    return {"kind": "drift", "input": name, "range": ends, "variance": 1e-3}


MODELS = {
    "A lag with dead time": (
        {"A": [[0.95]], "B": [[0.05]], "C": [[1]], "input_delay": 5},
        [on_input("u1", [-2, 8])],
    ),
    "A lag with a load on its output": (
        {"A": [[0.9]], "B": [[0.2]], "C": [[1]]},
        [{"kind": "constant", "enters_outputs": [1], "range": 2}],
    ),
    "A resonance": ({"A": [[1.8, -0.9], [1, 0]], "B": [[0.1], [0]], "C": [[1, 0]]}, [on_input("u1", 4)]),
    "An inverse response": (
        {"A": [[1.5, -0.56], [1, 0]], "B": [[1], [0]], "C": [[-0.2, 0.26]]},
        [on_input("u1", 4)],
    ),
    "Two coupled zones, with two inputs": (
        {"A": [[0.95, 0.02], [0.02, 0.93]], "B": [[0.05, 0], [0.01, 0.06]], "C": np.eye(2)},
        [on_input("u1", 5), on_input("u2", [0, 3])],
    ),
    "A lag with no load": ({"A": [[0.95]], "B": [[0.05]], "C": [[1]]}, []),
}


def design(name: str) -> loopmark.Design:
    plant, loads = MODELS[name]
    return loopmark.build(
        {"dt": 1, **plant},
        noise={"process": 1e-4, "measurement": 1e-2},
        disturbance=loads,
        watermark={"covariance": 0.5},
        detector={"max_unverified": "auto"},
    )


def creep(found: loopmark.Design, sensor: str, runs: int, samples: int = 20_000) -> tuple[float, int]:
    """The largest error before any alarm as a share of `max_error`, and the runs that had no alarm."""
    result = loopmark.evaluate(
        found, runs, samples, attack=loopmark.Attack("creep", start=1000, sensors=[sensor])
    )
    return result.unseen_error[sensor] / found.max_error[sensor], result.undetected


if __name__ == "__main__":
    for each in MODELS:
        model = design(each)
        share, _ = creep(model, "y1", 4)
        print(f"{each}: max_error is {model.max_error['y1']:.3g}, and creep reaches {share:.0%} of it.")
