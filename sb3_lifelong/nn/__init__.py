"""The parts of neural networks that the engines share."""
