"""Labels for the networks, from the derivatives of simulated paths."""
