"""What the operator asks for: requests, models, reloads and the saved state."""
