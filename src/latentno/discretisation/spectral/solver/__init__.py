"""The reference solver on a box: exponential Runge-Kutta steps on the Galerkin equations."""
