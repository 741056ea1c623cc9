"""The `splitwire` command: one thin module per subcommand."""
