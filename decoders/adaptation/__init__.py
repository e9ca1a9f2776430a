"""Keeping a model calibrated while it is in use. docs/adaptation.md describes the methods."""
