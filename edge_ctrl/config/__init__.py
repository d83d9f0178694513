"""The site file, and the reader that every TOML file goes through."""
