"""How each application's unknowns make complex images."""
