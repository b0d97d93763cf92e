"""The `algedonic` command. `main` registers the subcommands.

A subcommand imports slow modules inside its function, so that the program starts quickly.
"""
