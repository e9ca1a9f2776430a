"""The demo: the real daemon and console as processes of their own, and the task in this one."""
