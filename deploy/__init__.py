"""Putting the daemon on a rig: the installer, and the doctor that checks the machine."""
