"""One module per `mries` subcommand. Each imports its heavy dependencies only when it runs."""
