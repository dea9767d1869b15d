"""The `busgym` command: a file for each family of subcommands."""
