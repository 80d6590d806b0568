"""Classical and fractional PID controllers, and their tuning."""
