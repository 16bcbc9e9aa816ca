"""loopmark design"""

from loopmark.cli import console, options


def design(
    model: options.Model,
    interval: options.Interval = None,
    watermark: options.Covariance = None,
    cost_increase: options.CostIncrease = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Show what a model's watermark costs, how soon forgeries are caught, and whether it is fit to deploy."""
    from loopmark.report.design import describe, sections
    from loopmark.report.readiness import verdict_lines

    console.check_output(report, model)
    compiled = options.load_design(model, interval, watermark, cost_increase)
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
    console.say(f"\nWrote {report}." if report else "\n--report draws this, and --json adds the gains.")
    return console.say("\n".join(verdict_lines(document["to_do"], compiled)))
