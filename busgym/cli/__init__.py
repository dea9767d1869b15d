"""The `busgym` command: one thin file per subcommand."""
