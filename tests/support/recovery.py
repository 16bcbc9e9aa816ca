"""A car and a cart that recover from a forged sensor."""

from functools import cache

import numpy as np

import loopmark
from support.keys import KEY, NONCE
from support.paths import VEHICLE
from support.plants import small

OWN = ["heading", "lateral", "distance"]
EVERY_KIND = ["spoofed", "unverified", "anomaly"]
# A cart with a good position sensor and a speedometer, which cannot hold it alone.
CART = {
    "dt": 0.1,
    "A": [[1, 0.1], [0, 0.9]],
    "B": [[0.005], [0.1]],
    "C": [[1, 0], [0, 1]],
    "outputs": ["x", "v"],
}
CART_NOISE = {"process": [1e-6, 1e-4], "measurement": [1e-4, 1e-3]}


@cache
def car(recovers=True):
    plant = {
        "C": np.eye(5)[[0, 1, 2, 1]],
        "outputs": [*OWN, "gps"],
        "safe_min": {"lateral": -0.9},
        "safe_max": {"lateral": 0.9},
    }
    return loopmark.load(
        VEHICLE,
        plant=plant,
        noise={"measurement": [1e-5, 1e-5, 1e-5, 1e-2]},
        watermark={"covariance": 0.005, "shape": "white"},
        recovery={"trusted": ["gps"]} if recovers else None,
    )


def cart(plant=(), controller=(), **recovery):
    return small(
        CART | dict(plant),
        noise=CART_NOISE,
        watermark={"covariance": 0.05},
        detector={"max_unverified": "auto"},
        controller=dict(controller),
        recovery=recovery,
    )


def keyed(design, samples, attack, **more):
    return loopmark.simulate(design, samples, attack=attack, key=KEY, nonce=NONCE, **more)


STEERED = {"input_min": -1, "input_max": 1, "safe_min": {"x": -1}, "safe_max": {"x": 2.2}}
