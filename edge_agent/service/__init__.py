"""The agent's I/O around the local solver: the wire, the checkpoint and the self-test."""
