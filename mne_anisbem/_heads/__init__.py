"""From the user's surfaces, meshes and tensors to a head."""
