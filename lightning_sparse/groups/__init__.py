"""Which entries of which parameters form groups, what removing them saves, and how they are found."""
