"""The Kalman filter and its relatives."""
