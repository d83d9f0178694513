"""The reader that every TOML file goes through, and the writer of drafts."""
