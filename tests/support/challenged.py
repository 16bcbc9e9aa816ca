"""A loop whose watermark has a boost, and a separately written plant for it."""

from functools import cache

import numpy as np

import loopmark
from support.keys import KEY

POLE, GAIN, NOISE, BOOST = 0.9, 0.1, 0.1, 4
SHAPED = {"covariance": 0.03, "filter": [1.6, -0.75]}


@cache
def design(boost=BOOST, size=1.0, shaped=True, **detector):
    watermark = SHAPED if shaped else {"covariance": 0.1}
    return loopmark.build(
        {"dt": 1, "A": [[POLE]], "B": [[GAIN]], "C": [[1]], "input_delay": 2},
        noise={"process": 1e-4, "measurement": NOISE**2},
        controller={"external": True, "pid": {"kp": 0.5, "ti": 20}},
        watermark=watermark | {"covariance": size * watermark["covariance"], "boost": boost},
        detector={"max_unverified": "auto"} | detector,
    )


class Rig:
    """The plant under its PI controller. The valve stays put until the command is `stiction` away."""

    def __init__(self, design, seed, stiction=0.0):
        self.loop, self.stiction = design.start(KEY, seed.to_bytes(12, "little")), stiction
        self.random, self.x, self.integral, self.pipe = np.random.default_rng(seed), 0.0, 0.0, [0.0] * 3
        self.rows = []

    def run(self, samples, forge=None, manual=False):
        """Columns of y, u, e and the level. `forge` takes the sample and its true reading."""
        for _ in range(samples):
            y = self.x + NOISE * self.random.normal()
            y = forge(self.loop.sample, y) if forge else y
            self.integral -= 0.025 * y
            u = self.loop.step([y], command=[self.integral - 0.5 * y], manual=manual)[0]
            self.pipe = [*self.pipe[1:], u if abs(u - self.pipe[-1]) > self.stiction else self.pipe[-1]]
            self.x = POLE * self.x + GAIN * self.pipe[0] + 0.01 * self.random.normal()
            self.rows.append((y, u, self.loop.watermark[0], self.loop.level))
        return np.array(self.rows[-samples:]).T

    def noise(self, _sample, _reading):
        return NOISE * self.random.normal()

    def called_forged(self):
        return [alarm for alarm in self.loop.alarms if alarm.kind in ("spoofed", "unverified")]
