"""Settings and states: what a user keeps from one run to the next."""
