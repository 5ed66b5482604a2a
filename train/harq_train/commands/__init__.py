"""One module per command. Each has `run(args) -> Answer`, and is imported only when it runs."""
