from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .closed_loop import TASK_HELP, Assist, Seed, SubjectEndpoint, Trials, live_rig
from .common import CONTROL, Endpoint, Json, Key, show


def task(
    name: Annotated[str, typer.Argument(metavar="TASK", help=TASK_HELP)],
    trials: Trials = 100,
    assist: Assist = None,
    hand: Annotated[bool, typer.Option("--hand", help="The simulated hand steers.")] = False,
    block: Annotated[str | None, typer.Option(help="Name this block, for `fit --block`.")] = None,
    seed: Seed = 0,
    subject: SubjectEndpoint = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Run a task live, as a client of the daemon. It starts the output."""
    from spikeloop.lab.experiments.terminal import terminal_display, track_display
    from spikeloop.lab.experiments.track_live import run_on_track
    from spikeloop.lab.experiments.track_screen import refuse_assist
    from spikeloop.simulation.tasks import CYCLING_TASKS, find_task

    if hand and assist:
        raise InputError("the hand cannot be assisted; drop --hand or --assist")
    if name in CYCLING_TASKS:
        refuse_assist(assist)
        on_track = CYCLING_TASKS[name](seed, by_hand=hand)
        with live_rig(endpoint, subject, key) as rig, track_display() as view:
            run_on_track(rig, on_track, trials, seed=seed, block=block, display=view)
        scores = on_track.scores()
    else:
        running = find_task(name)(seed, by_hand=hand)
        with live_rig(endpoint, subject, key) as rig, terminal_display() as display:
            rig.run(running, trials, seed=seed, assist=assist, block=block, display=display)
        scores = running.scores()
    show({"task": name, **scores, "simulated": rig.simulated}, as_json)
