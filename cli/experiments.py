"""The closed-loop commands, and the reports on them."""

import typer

from . import analyze, calibrate, compare, report, simulate, sweep, task

app = typer.Typer()
app.command()(simulate.simulate)
app.command()(task.task)
app.command()(calibrate.calibrate)
app.command()(compare.compare)
app.command()(sweep.sweep)
app.command()(analyze.analyze)
app.command()(report.report)
