"""loopmark design"""

from loopmark.cli import console, options


def design(
    model: options.Model,
    interval: options.Interval = None,
    watermark: options.Covariance = None,
    cost_increase: options.CostIncrease = None,
    travel: options.Travel = None,
    spread: options.Spread = None,
    boost: options.Boost = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Show what a model's watermark costs, how soon forgeries are caught, and whether it is fit to deploy.

    A model is not fit to deploy if a sensor proves itself too slowly, max_unverified is unset or too tight,
    the watermark does not suit an actuator, the controller is unstable, recovery cannot work, its figures
    are absurd, or identify left something to do.

    Besides those in the manual, the JSON has these fields. Times are in samples, and null means no bound.

    K and L are the gains. residual_covariance, error_covariance and state_covariance are the steady
    covariances of the residual, the estimation error and [x; x̂ - x]. lag is when the watermark first
    reaches a sensor, and delay is the paper's k′.

    watermark_covariance and watermark_filter define the quiet watermark, and boost its size in a challenge.
    The costs that follow are long-run means, challenges included. cost is the control cost without it, and
    cost_increase the fraction that it adds. rms, rms_without_watermark and rms_added describe each signal,
    and travel is each input's mean absolute change per sample. controller says whose loop they describe:
    built-in, own or stand-in.

    saturated_replay_delay is the delay for a replay that saturates the actuator. proof_age is the mean age
    of each sensor's proof of life, max_unverified its timeout, and forgery_risk the model's setting.

    max_error_together bounds the error when all sensors are forged. max_error_rate bounds its growth per
    second where its size has no bound. A sudden error can be larger for max_error_after, and the bound
    holds for inputs within max_error_commands.

    held_without says whether the plant can be held without each sensor, and time_left for how long if not.
    reach is how far a forger could move each output, and quiet_reach how far without raising anomaly.
    recovery_memory is how far the estimate can be rolled back.
    """
    from loopmark.report.design import describe, sections
    from loopmark.report.readiness import verdict_lines

    console.check_output(report, model)
    compiled = options.load_design(
        model,
        interval,
        covariance=watermark,
        cost_increase=cost_increase,
        travel=travel,
        spread=spread,
        boost=boost,
    )
    document = describe(compiled)
    if report:
        from loopmark.report.pages.models import write_design_report

        write_design_report(report, compiled, document, model)
    for note in document["notes"]:
        console.warn(note)
    if as_json:
        return console.emit(document)
    for index, (heading, section) in enumerate(sections(compiled, document).items()):
        if index:
            console.say(f"\n{heading}:")
        for place, part in enumerate(section):
            if isinstance(part, str):
                console.say("  " * bool(index) + part)
            else:
                console.table([*[[""] * len(part[0])] * bool(place), *part])
    console.say(
        f"\nWrote {report}."
        if report
        else "\nAdd --report PAGE.html for plots, or --json for the controller and observer gains."
    )
    return console.say("\n".join(verdict_lines(document["to_do"], compiled)))
