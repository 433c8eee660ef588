"""`farstate fleet`."""

from farstate.cli import options


def fleet(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    transport: options.Transport = None,
    format: options.Format = options.FileFormat.csv,
    out: options.Out = None,
    record: options.Record = None,
    dashboard: options.Dashboard = False,
    dashboard_address: options.DashboardAddress = None,
    metrics: options.Metrics = None,
    as_json: options.Json = False,
) -> None:
    """Run an estimator for each of many streams.

    With no --out and no [[output]], estimates go to standard output.
    """
    from farstate.cli import terminal
    from farstate.cli.ending import check_standard_output, exit_after
    from farstate.cli.watching import addresses_to_serve
    from farstate.dashboard.sockets import listening
    from farstate.launch.fleet import Fleet
    from farstate.reports.wording import counted, reasons
    from farstate.scenario.scenario import load_scenario

    default = options.default_output(out, format)
    loaded = load_scenario(
        scenario, steps=steps, transport=transport, record=record, default_output=default, fleet=True
    )
    check_standard_output(loaded, as_json)
    wanted = addresses_to_serve(dashboard, dashboard_address, metrics)
    with listening(wanted, terminal.say) as sockets:
        job, chores = Fleet(loaded, out, terminal.warn), []
        if sockets:
            from farstate.dashboard.fleet import FleetServer

            chores.append(FleetServer(job, sockets, [address.host for address in wanted.values()]).serve)
        resumed = f", and resuming {counted(job.resumed, 'stream')}" * bool(job.resumed)
        summary = job.run(
            lambda: terminal.say(f"fleet: listening on {job.where}{resumed}. Ctrl-C stops it."), chores
        )
    if as_json:
        terminal.show_json(summary)
    else:
        terminal.say(
            f"{counted(summary['streams'], 'stream')}: {reasons(summary['statuses']) or 'none was heard'}."
        )
        terminal.say(f"Readings: {reasons(summary['fates']) or 'none'}.")
        for link, counts in summary["sockets"].items():
            terminal.say(f"{link}: {reasons(counts)}.")
    exit_after(job.signal, job.failures)
