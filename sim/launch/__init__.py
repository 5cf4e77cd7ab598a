"""Run a case on one machine, with the programs that run on boards as child processes."""
