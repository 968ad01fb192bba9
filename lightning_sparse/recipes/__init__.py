"""Models and data for the shipped configs."""
