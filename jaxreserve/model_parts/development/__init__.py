"""Claims as waits and payments, and the simulator for any model that gives those two their distributions."""
