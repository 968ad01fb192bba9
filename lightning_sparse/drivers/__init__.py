"""What ties a run to a training loop."""
