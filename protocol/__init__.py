"""What crosses a wire or lands on disk. Import the modules directly."""
