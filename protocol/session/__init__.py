"""The session file: its payloads, and writing and reading it."""
