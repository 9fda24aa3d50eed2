"""One file for each `mecfl` command, and what several of them share."""
