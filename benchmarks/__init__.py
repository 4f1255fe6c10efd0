"""Time, memory and error of phasecycle and its peers. Run `python -m benchmarks --help` in a checkout."""
