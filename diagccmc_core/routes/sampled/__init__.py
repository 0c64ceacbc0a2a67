"""The route that samples the diagrams and stores the amplitudes sparsely."""
