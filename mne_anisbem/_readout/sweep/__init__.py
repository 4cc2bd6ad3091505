"""The gain as a function of one conductivity, and what data say of that value."""
