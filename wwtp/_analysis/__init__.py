"""What follows from a model alone: simulation, equilibria, linearisation and observability."""
