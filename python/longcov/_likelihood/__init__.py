"""The likelihood and its gradient, evaluated by the C++ core."""
