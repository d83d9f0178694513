"""SunSpec devices of the 1xx, 2xx and 7xx families."""
