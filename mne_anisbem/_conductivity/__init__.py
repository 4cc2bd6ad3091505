"""From diffusion and tissue labels to conductivity, and checks on both."""
