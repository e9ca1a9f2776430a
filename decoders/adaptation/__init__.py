"""Keeping a model calibrated while it is in use. docs/reference/adaptation.md has the methods."""
