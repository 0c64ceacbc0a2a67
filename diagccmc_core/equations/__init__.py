"""The coupled cluster equations over dense tensors, and how they are solved."""
