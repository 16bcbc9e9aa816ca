"""The small designs that most tests start from."""

from functools import cache

import loopmark
from support.paths import VEHICLE

INTEGRATOR = {"dt": 1.0, "A": [[1, 1], [0, 1]], "B": [[0], [1]], "C": [[1, 0]]}


@cache
def vehicle(covariance, interval=1e4, wind=True, sensor_noise=1e-5, shape="white"):
    return loopmark.load(
        VEHICLE,
        watermark={"covariance": covariance, "shape": shape},
        detector={"false_alarm_interval": interval},
        noise={"measurement": sensor_noise},
        **({} if wind else {"disturbance": []}),
    )


def small(plant=INTEGRATOR, **tables):
    defaults = {"noise": {"process": 0.01, "measurement": 0.01}, "watermark": {"covariance": 0.01}}
    return loopmark.build(plant, **(defaults | tables))


LAG = {"dt": 1, "A": [[0.8]], "B": [[0.5]], "C": [[1]]}
SLOW = {"dt": 0.5, "A": [[0.99]], "B": [[0.015]], "C": [[1]], "input_delay": 5}
PI = {"external": True, "pid": {"kp": 2, "ti": 50}}


def car(**watermark):
    return loopmark.load(VEHICLE, watermark=watermark, detector={"false_alarm_interval": 1e4})


def lag(watermark, controller=PI, **actuator):
    noise = {"process": 1e-5, "measurement": 0.01}
    return loopmark.build(SLOW | actuator, noise=noise, watermark=watermark, controller=controller)
