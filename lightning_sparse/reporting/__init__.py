"""Sending readings to loggers, and drawing runs from what the loggers kept."""
