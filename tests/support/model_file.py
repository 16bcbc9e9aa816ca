"""A model file with names and units, for tests of what is shown."""

from pathlib import Path

TOML = """format = 1
[plant]
dt = 1
A = [[0.9]]
B = [[0.1]]
C = [[1]]
inputs = ["power"]
outputs = ["温度"]
{plant}
[noise]
process = 1e-3
measurement = 1e-3
[watermark]
covariance = {size}
[detector]
{detector}
"""


def write_model(plant="", size=1.0, detector='max_unverified = "auto"'):
    Path("m.toml").write_text(TOML.format(plant=plant, size=size, detector=detector))
    return "m.toml"
