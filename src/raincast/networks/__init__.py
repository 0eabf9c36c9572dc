"""Plain PyTorch modules and functions: tensors in, tensors out."""
