"""The daemon's answer to `status`. docs/reference/protocol.md says what each key means."""

from typing import Any, Literal, NotRequired, TypeAlias, TypedDict

State: TypeAlias = Literal["running", "paused", "stale", "fault"]
PausedBy: TypeAlias = Literal["operator", "task"]
AdaptState: TypeAlias = Literal[
    "off", "starting", "settling", "unfit", "learning", "resting", "frozen", "unsuited", "failed"
]
CalibrationState: TypeAlias = Literal["running", "done", "failed", "stopped"]
Verdict: TypeAlias = Literal["fits", "drifted", "changed"]  # on the rates, beside those expected


def state_in_words(state: State, paused_by: PausedBy | None) -> str:
    if not paused_by:
        return state
    pause = f"paused by the {paused_by}"
    return pause if state == "paused" else f"{state}, {pause}"


class ModelStatus(TypedDict):
    id: str
    decoder: str
    dims: int
    units: str
    peak_speed: float
    features: str
    dim_names: list[str]
    click: bool
    values: bool  # the commands carry values, and no cursor
    fitted_on: str | None  # the date


class ShadowStatus(ModelStatus):
    fault: bool
    state: int
    p_move: float
    pos: list[float]
    vel: list[float]


class SourceStatus(TypedDict):
    driver: str
    channels: int
    simulated: bool
    cortex: str | None
    stale: bool
    clock_jumps: int
    delivery_us: float | None
    error: str | None
    counters: dict[str, int]


class RecorderStatus(TypedDict):
    path: str
    error: str | None
    written_s: float
    lost_s: float
    waiting_s: float
    moved: int  # how often the file was moved or deleted while it was written


class StateFileStatus(TypedDict):
    path: str
    error: str | None  # why it cannot be written now
    unused: str | None  # what of the last state was not used, and why
    kept_as: str | None  # the copy of that state


class BehaviorStatus(TypedDict):
    received: int
    refused: int
    over_rate: int
    backlog: int  # messages from before the session, which were dropped
    task_runs: int
    unknown_keys: int
    last_error: str | None
    clock_offsets_ns: dict[str, int]
    task: str | None
    events: dict[str, int]


class TrialsStatus(TypedDict):
    """The last trials of the latest run, the oldest first."""

    keys: int | None
    outcomes: list[str]
    seconds: list[float]  # on task
    assisted: list[bool]


class GuardStatus(TypedDict):
    held: str | None  # why, and what to do
    changed: str | None  # a lasting difference from the model's training data
    lost: list[int]
    noisy: list[int]


class AdaptStatus(TypedDict):
    method: str
    state: AdaptState
    adjustment: str | None  # the id of the one in force
    moved: list[int]  # the model's channels that are now read from elsewhere
    updates: int  # that are in force for the live model
    refused: int
    problem: str | None  # why the task teaches it nothing
    failures: int  # of the worker
    error: str | None
    pid: int | None


class CalibrationStatus(TypedDict):
    number: int  # counts from 1 in each run of the daemon
    state: CalibrationState
    stage: Literal["watch", "help", "alone"]
    fitting: bool
    progress: float
    error: str | None
    result: dict[str, Any] | None  # what `spikeloop calibrate` prints


class FrontEndStatus(TypedDict):
    measuring: bool
    thresholds: list[dict[str, Any]]  # a summary for each raw source; none until they are set
    blanked: list[int]
    error: str | None  # of the last measurement


class RawStatus(TypedDict):
    paths: list[str]
    error: str | None
    lost_s: float
    moved: int


class Counters(TypedDict):
    bins: int
    timed_out_bins: int
    stale_bins: int
    skipped_bins: int
    missed_deadlines: int
    fault_bins: int
    held_bins: int
    assisted_bins: int
    unsent_bins: int
    unlogged_bins: int
    events: dict[str, int]  # by fate
    latency_us: dict[str, float | None]  # by percentile
    delay_us: dict[str, float | None]
    compute_us: dict[str, float | None]


class Status(Counters):
    v: int
    run: int
    state: State
    paused: bool
    paused_by: PausedBy | None
    units: str  # the rig's, or else the live model's
    subject: str | None
    subjects: list[str]  # that this rig knows
    channels: int
    features: str  # that the sources give
    bin_ms: float
    model: ModelStatus | None
    shadow: ShadowStatus | None
    pos: list[float]
    vel: list[float]
    decoder_state: int
    p_move: float
    p_click: float
    clicks: int
    idle: bool
    output: dict[str, Any]  # the config's [output]
    masked: list[int]
    channel_status: dict[str, list[int]]  # each channel that is not ok, under its one status
    unused_channels: list[int]
    channel_health: dict[str, Any]  # channels by fault, and the config's [channels]
    guard: GuardStatus
    adapt: AdaptStatus
    drift: float | None
    verdict: Verdict | None
    block: str | None
    calibration: CalibrationStatus | None  # the last that a client asked for
    models: str  # the folder in which those are saved
    realtime: dict[str, Any]
    sources: list[SourceStatus]
    recorder: RecorderStatus | None
    state_file: StateFileStatus
    front_end: FrontEndStatus | None
    mismatch: str | None  # between the live model's thresholds and those in force
    raw_recorder: RawStatus | None
    task: dict[str, Any]  # the last value of each signal
    behavior: BehaviorStatus
    trials: TrialsStatus
    control: dict[str, int]
    thread_errors: list[str]
    endpoints: dict[str, str]
    allow: list[str]


class Telemetry(Status):
    rates_hz: list[float]
    histogram: dict[str, list[Any]]
    arrays: NotRequired[list[dict[str, Any]]]  # if a source has a map
