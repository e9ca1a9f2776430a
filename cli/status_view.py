"""The status for a person: what is wrong first, and then a line for each part."""

from spikeloop.console.checks import Check, adaptation_in_words, run_checks, trouble_counts
from spikeloop.protocol.status import Status, state_in_words

_MARKS = {"bad": "FAULT", "warn": "warn"}


def short_view(status: Status) -> list[str]:
    checks = run_checks(status, ())
    problems = [(n, c) for level in _MARKS for n, c in checks.items() if c.level == level]
    counts = {name.replace("_", " "): n for name, n in trouble_counts(status).items() if n}
    if counts:
        since = ", ".join(f"{n:,} {name}" for name, n in counts.items())
        problems.append(("so far", Check("warn", since)))
    rows = [(_MARKS[check.level], f"{name}: {check.text}") for name, check in problems]
    rows.append(("state", f"{_state(status)}, after {status['bins']:,} bins"))
    return [f"{name:9} {text}" for name, text in [*rows, *_parts(status, checks)] if text]


def _state(status: Status) -> str:
    if status["state"] == "stale" and status["guard"]["held"]:
        return "held"
    return state_in_words(status["state"], status["paused_by"])


def _bounds(status: Status) -> str | None:
    corners = [
        f"{name} {' '.join(f'{x:g}' for x in corner)}"
        for name in ("low", "high")
        if (corner := status["output"][name])
    ]
    return _with_units(", ".join(corners), status) if corners else None


def _with_units(text: str, status: Status) -> str:
    return f"{text} {status['units']}".rstrip()


def _parts(status: Status, checks: dict[str, Check]) -> list[tuple[str, str | None]]:
    well = {name: check.text for name, check in checks.items() if check.level not in _MARKS}
    model, shadow, output = status["model"], status["shadow"], status["output"]
    recorder, delay = status["recorder"], status["delay_us"]
    median, p99 = ((delay[key] or 0) / 1000 for key in ("p50", "p99"))
    timing = f"bin's end to send: median {median:.2f} ms, 99 % {p99:.2f} ms" if p99 else None
    return [
        ("source", well.get("source")),
        ("array", well.get("array")),
        ("raw", _front_end(status)),
        ("masked", " ".join(map(str, status["masked"]))),
        (
            "model",
            f"{model['decoder']} {model['id']}, {status['bin_ms']:g} ms" if model else "none",
        ),
        ("fitted", model["fitted_on"] if model else None),
        ("shadow", f"{shadow['decoder']} {shadow['id']}" if shadow else None),
        ("output", f"gain {output['gain']:g}, assist {output['assist']:g}"),
        ("bounds", _bounds(status)),
        ("adapt", adaptation_in_words(status["adapt"])),
        ("drift", status["verdict"] and f"{status['drift']:.2f}, {status['verdict']}"),
        ("cursor", _with_units(" ".join(f"{x:.3g}" for x in status["pos"]), status)),
        ("delay", timing),
        ("task", status["behavior"]["task"]),
        ("block", status["block"]),
        ("session", recorder["path"] if recorder else "not recorded"),
    ]


def _front_end(status: Status) -> str:
    front_end = status["front_end"]
    return "; ".join(
        f"{each['reference']}, {each['filter']}, thresholds near {each['median_uv']:g} µV"
        for each in (front_end["thresholds"] if front_end else ())
    )
