"""The command line and its config: from a file of settings to a folder of results."""
