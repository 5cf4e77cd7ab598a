"""The aggregator's I/O around the coordination methods: the wire, the ledger and the checkpoints."""
