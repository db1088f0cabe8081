"""The tables of docs/performance.md. Run `make benchmark`."""
