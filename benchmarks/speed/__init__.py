"""Speed and memory: the tables of docs/speed.md, and the targets of benchmarks/README.md."""
