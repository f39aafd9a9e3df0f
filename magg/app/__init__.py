"""The default model, the config, the report and the command line."""
