"""Feeders in the form of pandapower's JSON files, which are read as plain data.

pandapower's own reader builds whatever objects a file names, and importing it starts programs and writes
caches. So the element models follow its manual, and the tests compare them with its power flows.
"""
