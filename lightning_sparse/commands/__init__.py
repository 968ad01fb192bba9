"""One module for each subcommand of ``lightning-sparse``."""
