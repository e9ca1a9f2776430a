"""What crosses a wire, lands on disk or passes to C. Import the modules directly."""
