"""loopmark identify"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from loopmark.cli import console, options
from loopmark.errors import LoopmarkError


def identify(
    log: Annotated[Path, Argument(metavar="LOG", help="A log of the healthy plant.", show_default=False)],
    inputs: Annotated[str, Option(help="The input columns, by name or number from 1, with commas between.")],
    outputs: Annotated[str, Option(help="The output columns, likewise.")],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    dt: Annotated[
        float | None, Option(help="The sample time in seconds. Default: from the time column.")
    ] = None,
    order: Annotated[
        int | None, Option(help="The number of states, apart from dead time. Default: chosen from the data.")
    ] = None,
    measured_inputs: Annotated[
        str | None, Option(help="Those of the inputs that the controller does not command.")
    ] = None,
    setpoint: Annotated[
        str | None,
        Option(help="The set-point columns of a loop that was in automatic. The fit then relies on them."),
    ] = None,
    wrap: Annotated[
        list[str] | None,
        Option(
            metavar="OUTPUT=LOW,HIGH",
            help="An angle that wraps round, as in heading=0,360. Repeatable. Default: the angles that "
            "are seen to wrap in the log.",
        ),
    ] = None,
    input_min: Annotated[
        str | None, Option(help="The actuators' lower limits: one, or one for each input.")
    ] = None,
    input_max: Annotated[str | None, Option(help="Their upper limits.")] = None,
    drift: Annotated[
        bool, Option(help="Let loads move within their ranges. With --no-drift, a load change is an anomaly.")
    ] = True,
    history: Annotated[
        Path | None,
        Option(
            metavar="LOG", help="A long, ordinary record of the healthy plant. It sets the loads' ranges."
        ),
    ] = None,
    history_dt: Annotated[
        float | None, Option(help="The seconds between its rows. Default: from its time column.")
    ] = None,
    load_range: Annotated[
        list[str] | None,
        Option(
            metavar="INPUT=SIZE",
            help="Loads can move this input's steady value by ±SIZE, or by LOW,HIGH. Repeatable.",
        ),
    ] = None,
    proposed: Annotated[
        bool,
        Option("--proposed", help="Write the model with the proposed, shaped watermark, and not the log's."),
    ] = False,
    travel: Annotated[
        float,
        Option(
            help="The proposal may add this much to each actuator's travel (0.2 is 20%). inf is no limit."
        ),
    ] = 0.2,
    spread: Annotated[
        float, Option(help="It may add this much to each output's standard deviation. inf is no limit.")
    ] = 0.25,
    boost: Annotated[
        float, Option(help="In a challenge it may be this many times its quiet size. 1 is steady.")
    ] = 4.0,
    report: options.Report = None,
    columns: options.Columns = None,
    mapping: options.Map = None,
    ignore_time: options.IgnoreTime = False,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    time_zone: options.TimeZone = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
    good: options.Good = None,
    automatic: options.Automatic = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a log, open or closed loop, try the detector with it, and write its model file.

    In the JSON, responses gives the kind (settles, integrates, accelerates or none), gain, time_constant,
    dead_time and overshoot of each input and output, with times in seconds. rehearsal gives the predicted
    and measured samples for a proof of life, a replay and a frozen reading. order, dead_time, feedthrough
    and closed_loop describe the model. fit, simulation_fit, whiteness and gain_tolerance say how well it
    predicts the last quarter of the log. proposal describes the proposed watermark, as design does.
    proposal_rehearsal gives what the log showed of it, and budgets the predicted delays of other budgets.

    A load that raises an input's steady value has the opposite sign in the model file, so --load-range
    heater=-2,9 writes range = [-9, 2]. With --history too, the range covers both.
    """
    from loopmark.api.design import unwrap
    from loopmark.api.identify import identify as fit
    from loopmark.report.readiness import verdict_lines

    console.check_output(output, log, history)
    console.check_output(report, log, history)
    if report and report.resolve() == output.resolve():
        raise LoopmarkError(f"{output} cannot be both the model and the report. Give each its own name.")
    console.announce_compiling()
    result = fit(
        log,
        options.names(inputs) or [],
        options.names(outputs) or [],
        dt=dt,
        order=order,
        measured_inputs=options.names(measured_inputs) or [],
        setpoint=options.names(setpoint) or [],
        output_wrap={
            name: options.numbers(f"--wrap {name}", text) if text else []
            for name, text in options.pairs("--wrap", wrap).items()
        },
        input_min=None if input_min is None else options.numbers("--input-min", input_min),
        input_max=None if input_max is None else options.numbers("--input-max", input_max),
        drift=drift,
        history=history,
        history_dt=history_dt,
        load_range={
            name: options.numbers(f"--load-range {name}", text) if text else []
            for name, text in options.pairs("--load-range", load_range).items()
        },
        travel=travel,
        spread=spread,
        boost=boost,
        columns=options.names(columns),
        mapping=options.pairs("--map", mapping),
        ignore_time=ignore_time,
        decimal=decimal,
        date_format=date_format,
        sheet=sheet,
        missing=missing or (),
        good=good or (),
        time_zone=time_zone,
        automatic=automatic or (),
    )
    result.save(output, proposed=proposed)
    written = result.proposal if proposed else result.design
    if report:
        result._write_report(report, written)
    tasks = result._to_do(written)
    for note in result.notes:
        console.warn(note)
    if as_json:
        console.emit({"model": str(output), **result.as_dict(), "fit_to_deploy": not tasks, "to_do": tasks})
        return
    own = (
        "the proposed watermark"
        if written is result.proposal
        else "the log's watermark (--proposed writes the proposed one)"
    )
    console.say("\n".join(result.summary()))
    console.say(
        f"Wrote {f'{report}, and ' * bool(report)}{output}, with {own}. Next: loopmark design {output}"
    )
    console.say("\n".join(verdict_lines(tasks, unwrap(written))))
