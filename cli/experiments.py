"""The closed-loop commands, and the reports on them."""

import typer

from . import calibrate, scoring, tasks

app = typer.Typer()
app.command()(tasks.simulate)
app.command()(tasks.task)
app.command()(calibrate.calibrate)
app.command()(tasks.compare)
app.command()(scoring.sweep)
app.command()(scoring.analyze)
app.command()(scoring.report)
