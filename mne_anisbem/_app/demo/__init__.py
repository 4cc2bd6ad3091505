"""The anatomy, images and sensors of the demo subject."""
