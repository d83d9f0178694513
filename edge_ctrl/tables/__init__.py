"""The one reader of tables, and the formats built on it."""
