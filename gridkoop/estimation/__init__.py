"""The Koopman Kalman filter."""
