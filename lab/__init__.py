"""Around the service: file import and export, fitting, scoring and the demo."""
