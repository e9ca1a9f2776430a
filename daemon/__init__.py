"""The service: config, binner, real-time loop and recorder."""
