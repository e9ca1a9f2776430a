"""Recordings in other forms: other tools' files, in and out, and binned arrays."""
