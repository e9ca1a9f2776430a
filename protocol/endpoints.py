"""Finding the daemon's other sockets from the endpoints that its status lists."""


def reachable(bound: str, control: str = "") -> str:
    """A socket bound to every interface is reached at the address that `control` was."""
    host = control.rpartition(":")[0] if control.startswith("tcp://") else "tcp://127.0.0.1"
    return bound.replace("tcp://0.0.0.0", host)
