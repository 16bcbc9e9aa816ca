"""Time and peak memory of whole commands, on the largest models that are allowed."""

import tempfile
from pathlib import Path

import numpy as np
from footprint import measure
from harness import duration, table

WHITE, SHAPED = "covariance = 0.01", 'cost_increase = 0.05\nshape = "auto"'


def write_dense_model(folder: Path, states: int, inputs: int, outputs: int, watermark: str) -> Path:
    random = np.random.default_rng(0)
    A, B, C = (
        random.standard_normal(shape) for shape in ((states, states), (states, inputs), (outputs, states))
    )
    np.savez(folder / "dense.npz", A=0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B=B, C=C)
    tables = f"[noise]\nprocess = 1e-3\nmeasurement = 1e-2\n[watermark]\n{watermark}\n"
    (folder / "dense.toml").write_text(f'format = 1\n[plant]\ndt = 1\nfile = "dense.npz"\n{tables}')
    return folder / "dense.toml"


def main() -> bool:
    rows = []

    def run(name: str, size: tuple[int, int, int], megabytes: int, *command: object) -> None:
        seconds, peak = measure(*command)
        cells = [name, *map(str, size), duration(seconds), f"{peak:,.0f} MB", f"{megabytes:,} MB"]
        rows.append((peak < megabytes, cells))

    with tempfile.TemporaryDirectory() as name:
        folder, log, wide = Path(name), Path(name, "log.parquet"), (64, 64, 64)
        for size, megabytes in (((500, 2, 3), 1000), (wide, 1000), ((500, 64, 64), 1500)):
            model = write_dense_model(folder, *size, WHITE)
            measure("simulate", model, "-o", log, "--samples", 2000)
            run("`design`", size, megabytes, "design", model)
            run("`detect`, 2,000 rows", size, megabytes, "detect", model, log)
        run('`design`, `shape = "auto"`', wide, 1500, "design", write_dense_model(folder, *wide, SHAPED))
        measure("simulate", write_dense_model(folder, *wide, WHITE), "-o", log, "--samples", 20_000)
        inputs, outputs = (",".join(f"{letter}{k + 1}" for k in range(64)) for letter in "uy")
        signals = "--inputs", inputs, "--outputs", outputs
        run("`identify`, 20,000 rows", wide, 2500, "identify", log, *signals, "-o", folder / "fitted.toml")
    table(
        ["Command", "States", "Inputs", "Outputs", "Time", "Peak memory", "Must be under"],
        [row for _, row in rows],
    )
    return all(met for met, _ in rows)
