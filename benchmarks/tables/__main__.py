from benchmarks.pages import publish
from benchmarks.tables import all_tables

for table in all_tables():
    publish(*table)
