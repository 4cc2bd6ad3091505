"""Pictures of tensors and heads, drawn with matplotlib and no display."""
