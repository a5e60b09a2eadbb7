"""Parameters and pure rate functions. Nothing here knows of stepping."""
