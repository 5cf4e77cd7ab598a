"""From what the programs left to a run folder: join their outputs, verify, measure and write."""
