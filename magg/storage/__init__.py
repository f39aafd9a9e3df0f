"""The saved formats: of bags, models, checkpoints and stores. docs/format.md describes them."""
