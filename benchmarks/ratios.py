"""Speed against each peer in the same run, after checking that both compute the same thing."""

import time

import numpy as np
import peers
from harness import best_times, duration, table, vehicle
from scipy import stats

import loopmark

KEY, NONCE = bytes(32), bytes(12)


def _row(work: str, peer: str, ours: float, theirs: float, must: int, aim: int) -> tuple[bool, list[str]]:
    return theirs / ours >= must, [
        work,
        duration(ours),
        peer,
        duration(theirs),
        f"{theirs / ours:.1f}×",
        f"{must}×",
        f"{aim}×",
    ]


def step_rows(design: loopmark.Design) -> list[tuple[bool, list[str]]]:
    log = loopmark.simulate(design, 20_000, key=KEY, nonce=NONCE)
    ys, es = list(log.y), list(log.e)
    residuals = loopmark.deviations(design, log).residuals
    chi2 = np.einsum("ti,ij,tj->t", residuals, np.linalg.inv(design.residual_covariance), residuals)
    loop = design.start(KEY, NONCE)
    commands = np.array([loop.step(y) for y in ys])

    def ours() -> None:
        step = loops.pop().step
        for y in ys:
            step(y)

    def own_command(ys, us):
        def run():
            step = loops.pop().step
            for y, u in zip(ys, us, strict=True):
                step(y, command=u)

        return run

    def theirs(make):
        def run():
            step = make(design)
            for y, e in zip(ys, es, strict=True):
                step(y, e)

        return run

    for make in (peers.numpy_step, peers.filterpy_step):
        step = make(design)
        u, statistic = zip(*(step(y, e) for y, e in zip(ys[:3000], es, strict=False)), strict=True)
        np.testing.assert_allclose(u, commands[:3000], atol=1e-9)
        np.testing.assert_allclose(statistic, chi2[:3000], rtol=1e-6)
    wanted, loop = log.u - log.e, design.start(KEY, NONCE)
    given = [loop.step(y, command=u) for y, u in zip(log.y.tolist(), wanted.tolist(), strict=True)]
    np.testing.assert_allclose(given, commands, atol=1e-9)
    loops = [design.start(KEY, NONCE) for _ in range(3 * 9)]
    commanded = own_command(ys, list(wanted)), own_command(log.y.tolist(), wanted.tolist())
    works = ours, *commanded, theirs(peers.numpy_step), theirs(peers.filterpy_step)
    mine, arrays, lists, by_hand, filterpy = (t / len(ys) for t in best_times(*works, repeats=9))
    return [
        _row("`step(y, command=u)` on arrays", "NumPy observer with χ²", arrays, by_hand, 5, 10),
        _row("`step(y, command=u)` on lists", "NumPy observer with χ²", lists, by_hand, 5, 10),
        _row("`step(y)`", "NumPy observer with χ²", mine, by_hand, 5, 10),
        _row("`step(y)`", "filterpy", mine, filterpy, 15, 30),
    ]


def scan_row(design: loopmark.Design) -> tuple[bool, list[str]]:
    log, short = loopmark.simulate(design, 1_000_000), 50_000
    columns = {name: np.ascontiguousarray(values) for name, values in log.columns().items() if name != "time"}
    head = {name: values[:short] for name, values in columns.items()}
    np.testing.assert_allclose(
        peers.control_residuals(design, log.y[:short], log.u[:short]),
        loopmark.deviations(design, head).residuals,
        atol=1e-10,
    )
    ours, theirs = best_times(
        lambda: loopmark.detect(design, columns),
        lambda: peers.control_residuals(design, log.y[:short], log.u[:short]),
        repeats=9,
    )
    return _row(
        "`detect` on arrays", "python-control `forced_response`", ours / len(log.y), theirs / short, 20, 50
    )


def campaign_rows() -> list[tuple[bool, list[str]]]:
    runs, long, short, interval = 1024, 50_000, 2_000, 10_000
    design, threshold = vehicle(detector={"false_alarm_interval": interval}), stats.chi2.isf(1 / interval, 3)
    jax_run = peers.jax_campaign(design, runs, short, threshold)
    works = (
        lambda: loopmark.evaluate(design, runs, long, test="chi2").false_alarms,
        lambda: peers.numpy_campaign(design, runs, short, threshold),
        jax_run,
    )
    for work, samples in zip(works, (long, short, short), strict=True):
        low, high = stats.poisson.interval(1 - 1e-4, runs * samples / interval)
        assert low <= work() <= high, "the campaigns disagree on the false-alarm rate"
    ours, numpy, jax = (
        t / (runs * n) for t, n in zip(best_times(*works, repeats=3), (long, short, short), strict=True)
    )
    return [
        _row("`evaluate`, chi2", "NumPy, 1,024 runs a batch", ours, numpy, 4, 10),
        _row("`evaluate`, chi2", "JAX `jit` and `scan`", ours, jax, 6, 15),
    ]


def latency(design: loopmark.Design) -> bool:
    ys, loop = list(loopmark.simulate(design, 200_000, key=KEY, nonce=NONCE).y), design.start(KEY, NONCE)
    times, clock = np.zeros(len(ys)), time.perf_counter
    for t, y in enumerate(ys):
        start = clock()
        loop.step(y)
        times[t] = clock() - start
    figures = times[0], *np.percentile(times, (50, 99, 99.9))
    table(
        ["First step", "Median", "99th percentile", "99.9th (must be under 50 µs)"],
        [[duration(t) for t in figures]],
    )
    return figures[-1] < 50e-6


def main() -> bool:
    design, white = vehicle(), vehicle(watermark={"shape": "white"})
    loads = [
        {"kind": "ar1", "pole": 0.9, "variance": 2e-6, "enters": [0, 1, 0, 0, 0]},
        {"kind": "drift", "input": "acceleration", "range": 1, "variance": 1e-9},
    ]
    ranged = vehicle(watermark={"shape": "white"}, disturbance=loads)
    rows = [
        (met, [f"{work}, {name}", *cells])
        for name, each in (("white", white), ("shaped", design), ("white, with a range", ranged))
        for met, (work, *cells) in step_rows(each) + ([] if each is ranged else [scan_row(each)])
    ] + campaign_rows()
    table(["Work", "A sample", "Peer", "A sample", "Ratio", "Must", "Aim"], [row for _, row in rows])
    return latency(design) and all(met for met, _ in rows)
