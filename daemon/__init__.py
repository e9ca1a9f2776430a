"""The service: its config, its start-up and its dealings with systemd."""
