"""The subject's display: a page that a running task serves."""
