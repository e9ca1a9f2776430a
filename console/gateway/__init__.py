"""The gateway: commands out and behaviour back, over UDP and a WebSocket."""
