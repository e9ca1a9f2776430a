"""The sockets, who may use them, and what the task sends."""
