"""Random faults and long runs against the real runtime. docs/testing.md describes them."""
