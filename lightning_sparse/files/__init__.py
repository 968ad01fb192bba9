"""Opening users' files, wherever they lie and however they were saved."""
