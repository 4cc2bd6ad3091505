"""The public functions and class for images of tensors."""
