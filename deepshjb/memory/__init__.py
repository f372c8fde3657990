"""What every method knows of the past."""
