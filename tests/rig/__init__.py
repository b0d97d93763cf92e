"""Real servers on loopback, for the tests and the benchmarks. Each ends only what it started."""
