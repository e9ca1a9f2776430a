"""Units of length, as people spell them."""

METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 0.01),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 0.001),
}
_ON_SCREENS = {
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("px", "pixel", "pixels"), 0.0254 / 96),  # of a usual monitor
}


def nominal_metres(unit: str) -> float | None:
    """The size of a unit of length, or None for any other word. A pixel's is only typical."""
    return (METRES | _ON_SCREENS).get(unit.strip().lower())


def lengths_differ(one: str, other: str) -> bool:
    """Whether both are units of length, and not the same one."""
    sizes = {nominal_metres(one), nominal_metres(other)}
    return len(sizes) == 2 and None not in sizes
