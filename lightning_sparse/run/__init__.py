"""One run of sparse training, whatever drives it: its settings, its steps, its readings and its stored state."""
