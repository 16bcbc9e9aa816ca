"""loopmark simulate"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from loopmark.cli import console, options
from loopmark.errors import LoopmarkError


def simulate(
    model: options.Model,
    output: Annotated[
        Path,
        Option("--output", "-o", help="The log to write: .csv, .tsv, .csv.gz, .parquet, or - for a pipe."),
    ],
    samples: Annotated[float, Option(metavar="INTEGER", help="How many samples.")] = 10_000,
    seed: options.Seed = 0,
    attack: options.AttackKind = None,
    start: options.Start = None,
    end: options.End = None,
    sensors: options.Sensors = None,
    settings: options.Settings = None,
    plant: options.Plant = None,
    gain: options.Gain = "1",
    student_t: options.StudentT = None,
    recovery: options.Recovery = None,
    initial_state: Annotated[str | None, Option(help="The plant's first state, with commas between.")] = None,
    key: options.KeyFile = None,
    nonce: options.Nonce = None,
    as_json: options.Json = False,
) -> None:
    """Simulate the watermarked loop, and write a log that detect reads.

    The JSON has each true output's excursion from the start of the attack, each reading's largest_error,
    whether the plant stayed safe, and the spans in which each sensor was distrusted. Its controller is the
    one that ran: built-in, the model's own, or a stand-in.
    """
    from loopmark.arrays import true_runs
    from loopmark.logs.write import log_columns, write_log, write_table
    from loopmark.model.matrices import whole_number
    from loopmark.report.recovery import run_lines
    from loopmark.report.wording import attack_name, controller_notes, figure
    from loopmark.runtime.checker import prepare
    from loopmark.simulation.run import Run
    from loopmark.simulation.scenario import make_scenario
    from loopmark.simulation.simulate import blocks
    from loopmark.watermark.keys import as_nonce

    if as_json and str(output) == "-":
        raise LoopmarkError("With -o - the log takes standard output, so leave --json out.")
    console.check_output(output, model, plant, key)
    prepare()  # for the `detect` that usually follows
    design, count = (
        options.load_design(model, None, recovery),
        whole_number("--samples", samples, 1),
    )
    forgery = options.make_attack(attack, count, start, end, sensors, settings)
    state = None if initial_state is None else options.numbers("--initial-state", initial_state)
    scenario = make_scenario(design, count, forgery, plant, options.numbers("--gain", gain), student_t, state)
    scenario = scenario.without_recovery() if recovery is False else scenario
    nonce = as_nonce(nonce).hex() if key else nonce
    run = Run(scenario, whole_number("--seed", seed, 0), watermark=design.optional_stream(key, nonce))

    distrusted: dict[str, list[list[int]]] = {name: [] for name in design.outputs}
    errors = dict.fromkeys(design.outputs, 0.0)

    def parts() -> Iterator[dict[str, Any]]:
        for y, u, e, true, _, flags, level in blocks(run):
            for name, column in zip(errors, abs(y - true).T, strict=True):
                errors[name] = max(errors[name], float(column.max(initial=0.0)))
            first = run.loop.sample - len(y)
            for spans, column in zip(distrusted.values(), flags.T, strict=True):
                for begin, stop in (first + true_runs(column)).tolist():
                    spans.append([spans.pop()[0] if spans and spans[-1][1] == begin - 1 else begin, stop - 1])
            yield log_columns(design.plant, first, y, u, e, level if design.watermark.boost > 1 else None)

    piped = str(output) == "-"
    if piped:
        write_table(sys.stdout.buffer, parts())
    else:
        write_log(output, parts(), count)
    written, radius = run.loop.sample, scenario.radius()
    for note in controller_notes(scenario.controller_kind):
        console.warn(note)
    if run.diverged_at is not None:
        stopped = f" The run was stopped at sample {written:,}, before it overflowed." * (written < count)
        console.warn(f"The loop diverged: the true outputs ran away at sample {run.diverged_at:,}.{stopped}")
    elif radius > 1 + 1e-6:
        console.warn(f"This loop is unstable (spectral radius {radius:.4f}), and diverges in a longer run.")
    excursion = dict(zip(design.outputs, run.excursion.tolist(), strict=True))
    if as_json:
        console.emit(
            {
                "log": str(output),
                "samples": written,
                "seed": seed,
                "nonce": nonce,
                "controller": scenario.controller_kind,
                "diverged_at": run.diverged_at,
                "excursion": excursion,
                "largest_error": errors,
                "safe": run.safe,
                "distrusted": distrusted,
            }
        )
    else:
        what = f"{attack_name(forgery.name)} from sample {forgery.start:,}" if forgery else "no attack"
        console.say(
            f"Wrote {written:,} samples to {output}, with {what}."
            + " The model's own controller ran." * (scenario.controller_kind == "own")
            + (f" The nonce is {nonce}." if nonce else ""),
            error=piped,
        )
        if wrong := [f"{name} {figure(error)}" for name, error in errors.items() if error]:
            console.say(f"The largest error in each reading: {', '.join(wrong)}.", error=piped)
        for line in run_lines(excursion, run.safe, distrusted) if scenario.reports_excursion else ():
            console.say(line, error=piped)
