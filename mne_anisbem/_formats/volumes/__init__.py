"""Images of labels, tensors and diffusion scans."""
