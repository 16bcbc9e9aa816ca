"""The echo: what the watermark leaves in a channel's residual when sensors are forged.

Forged sensors ignore the watermark while the predictor still expects its effect.
"""

import numpy as np

from loopmark.arrays import Array, impulse_response
from loopmark.detection.residuals.channel import Channel
from loopmark.model.model import Model, Plant
from loopmark.watermark.shape import Watermark

_LENGTH = 8192
_GROWTH = 1e3  # an unstable echo is cut off at this many times the direct one


def direct_echo(channel: Channel) -> Array:
    """G[k], from the input k samples ago to the whitened residual, if the command does not react."""
    A, B, C, D = channel.response()
    inputs = channel.B.shape[1]
    return _trimmed(impulse_response(A, B[:, :inputs], C, D[:, :inputs], _LENGTH, fades=True))


def loop_echo(plant: Plant, K: Array, L: Array, channel: Channel, reacting: bool = True) -> Array:
    """The same under the built-in controller, with the channel's sensors forged.

    Forging can make the loop unstable, and the echo then never ends. With `reacting` off, the
    commands are taken to be the honest loop's: that echo begins alike, and always ends.
    """
    n, inputs = plant.B.shape
    honest = np.diag([float(i not in channel.sensors or not reacting) for i in range(len(plant.C))])
    drive = plant.B - L @ plant.D + L @ honest @ plant.D
    Ac, Bc, Cc, Dc = channel.response()
    Bc, Dc, zero = Bc[:, :inputs], Dc[:, :inputs], np.zeros
    A = np.block(  # the plant, the controller's estimate, the channel
        [
            [plant.A, -plant.B @ K, zero((n, len(Ac)))],
            [L @ honest @ plant.C, plant.A - L @ plant.C - drive @ K, zero((n, len(Ac)))],
            [zero((len(Ac), n)), -Bc @ K, Ac],
        ]
    )
    B, C = np.vstack([plant.B, drive, Bc]), np.hstack([zero((len(Cc), n)), -Dc @ K, Cc])
    # With no honest sensor the plant does not matter, and with no forged one it equals the estimate.
    first = n if honest.diagonal().all() or not honest.any() else 0
    A[n : 2 * n, n : 2 * n] += A[n : 2 * n, :n] if first else 0.0
    with np.errstate(all="ignore"):
        echo = impulse_response(A[first:, first:], B[first:], C[:, first:], Dc, _LENGTH, fades=True)
    ceiling = _GROWTH * np.abs(direct_echo(channel)).max(axis=(0, 1))
    tame = (np.abs(echo) <= np.where(ceiling > 0, ceiling, np.inf)).all(axis=(1, 2))
    return _trimmed(echo if tame.all() else echo[: max(int(tame.argmin()), 1)])


def ending_echo(model: Model, K: Array, L: Array, channel: Channel, echo: Array) -> Array:
    """The channel's own `echo` or, if forging makes the built-in loop unstable, the honest loop's."""
    if is_endless(echo) and not model.external:
        return loop_echo(model.plant, K, L, channel, reacting=False)
    return echo


def shaped_echo(echo: Array, watermark: Watermark) -> Array:
    """The echo of the watermark's innovation ν."""
    if not watermark.order or is_endless(echo):
        return watermark.filtered(echo)
    more = min(watermark.memory, _LENGTH - len(echo))
    return _trimmed(watermark.filtered(np.pad(echo, ((0, more), (0, 0), (0, 0)))))


def is_endless(echo: Array) -> bool:
    """Whether the echo was cut off while still alive."""
    energy = np.sum(echo**2, axis=(1, 2))
    return bool(energy[-max(len(echo) // 8, 1) :].sum() > 0.02 * energy.sum())


def _trimmed(echo: Array) -> Array:
    """Without the tail in which no input has any energy to speak of."""
    left = np.cumsum(np.sum(echo**2, axis=1)[::-1], axis=0)[::-1]
    length = int((left > 1e-8 * left[0]).any(axis=1).sum())
    return echo[: length + length // 6 + 1]  # an echo that has ended keeps some silence, to show it
